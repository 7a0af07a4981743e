"""Telling a file's format from its first bytes and its extension.

A format is named by its usual extension, such as ".dta".
"""

import re

PARQUET = (".parquet", ".pq", ".parq")
FEATHER = (".feather", ".arrow", ".arrows", ".ipc", ".ftr")
STATISTICAL = (".dta", ".sas7bdat", ".xpt", ".sav", ".zsav", ".por")
WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
R_FILES = (".rds", ".rda", ".rdata")
TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat", ".asc", ".raw", ".psv", ".prn")
COMPRESSED = (".gz", ".bz2", ".xz", ".zst", ".zip")
BINARY = (*STATISTICAL, *PARQUET, *FEATHER, *WORKBOOKS, *R_FILES)
DATA_SUFFIXES = (*BINARY, *TEXT, *COMPRESSED)
ZIP_START = b"PK\x03\x04"

_SIGNATURES = {
    ".parquet": rb"PAR1",
    ".feather": rb"FEA1|ARROW1",
    ".arrows": rb"\xff{4}",
    ".dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    ".sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    ".xpt": rb"HEADER RECORD\*{7}LIB",
    ".sav": rb"\$FL[23]",
    ".por": rb"(?s).{456,480}SPSSPORT",
    ".rdata": rb"RD[XAB][23]\r?\n",
    ".rds": rb"X\n\x00{3}[\x02\x03]|B\n[\x02\x03]\x00{3}|A\r?\n[23](\r?\n\d{6}){2}",
    ".xls": rb"\xd0\xcf\x11\xe0",
    ".xlsx": ZIP_START,  # Any other zip has been unpacked before its format is sought.
}
_CONTROL_BYTE = re.compile(rb"[\x01-\x08\x0e-\x19]")
_ENDINGS = re.compile(f"({'|'.join(map(re.escape, DATA_SUFFIXES))})+$")


def bare_name(name: str) -> str:
    """Return a file's name in lower case and without its extensions: "W1.dta.gz" gives "w1"."""
    return _ENDINGS.sub("", name.lower())


def stated_format(name: str) -> str:
    """Return the extension in a file's name that is not one of compression, or else ""."""
    suffixes = re.findall(r"\.[^./]+(?=[^/]*$)", name.lower())
    return next((suffix for suffix in reversed(suffixes) if suffix not in COMPRESSED), "")


def signed_format(head: bytes) -> str | None:
    """Return the format that a file's first bytes show, or None if they show none, as in text."""
    return next((name for name, start in _SIGNATURES.items() if re.match(start, head)), None)


def is_like_text(head: bytes) -> bool:
    """Return whether a file's first bytes are free of the control codes that binary files have."""
    return not _CONTROL_BYTE.search(head)


def format_of(name: str, head: bytes) -> str:
    """Return the format in which to read a file, given its name and its first bytes once unpacked.

    The bytes decide, since a name may mislead. A file that has no signature and is not delimited
    text keeps the format of its name, so that the reader of that format can say what is wrong.
    """
    if signed := signed_format(head):
        return signed
    stated = stated_format(name)
    is_delimited = is_like_text(head) and re.match(rb"[^<]*[,;\t|].*[\r\n]", head[:4096])
    # An SPSS portable file is text too, and may write its signature in another character set.
    return stated if stated == ".por" or (stated in BINARY and not is_delimited) else ".txt"
