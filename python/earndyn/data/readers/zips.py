"""The files inside a zip, and which of them hold data.

Such a file is called a member, and has a path that runs through the zip, as in waves.zip/2001.dta.
That path only names the member. Nothing is ever written to it.
"""

import os
import re
import zipfile
from pathlib import Path, PurePosixPath
from typing import IO

from earndyn.data.readers import formats
from earndyn.support.errors import EarndynError, listing

HEAD_BYTES = 2**16
_ENCRYPTED = 0x1  # A flag of the zip format.
_HIDDEN = re.compile(r"(^|/)(\.|~\$|__MACOSX/)")
_ABOUT_DATA = r"read.?me|licen[cs]e|code.?book|documentation|(data.?)?dictionary"
_DOCUMENT_NAME = re.compile(
    rf"({_ABOUT_DATA}).*|(.*[\W_])?({_ABOUT_DATA}|notes|metadata)|variables|(value.?)?labels"
)
_DOCUMENTS = re.compile(
    r"\.(pdf|docx?|odt|rtf|pptx?|md|rst|tex|bib|html?|xml|json|ya?ml|toml|png|jpe?g|svg|log|smcl"
    r"|do|ado|dct|sas|sps|r|rmd|py|ipynb|m|sh|cdb|md5|sha\d+|crc)"
)


def starts_as_zip(path: Path) -> bool:
    """Return whether a path is a readable file that begins as a zip does."""
    if not os.path.isfile(path):
        return False
    try:
        with open(path, "rb") as stream:
            return stream.read(4) == formats.ZIP_START
    except OSError:
        return False


def zip_above(path: Path) -> Path | None:
    """Return the zip through which a path runs, as waves.zip/2001.dta does, or None."""
    return None if os.path.exists(path) else next(filter(starts_as_zip, path.parents), None)


def _is_like_data(line: bytes) -> bool:
    """Return whether a line is more like a row of data than like prose, which has few numbers."""
    is_sentence = len(re.findall(rb"[a-z] ", line)) >= 3
    return len(re.findall(rb"\d+", line)) >= (3 if is_sentence else 1)


class Zip(zipfile.ZipFile):
    """An open zip file. `members` holds its files by name, and messages call it `label`."""

    def __init__(self, file: Path | IO[bytes], label: str) -> None:
        """Open a zip and list its files, or raise an error if it is damaged."""
        try:
            super().__init__(file)
        except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError) as error:
            raise EarndynError(
                f"Cannot read {label}: it starts as a zip file, but is truncated or damaged. Copy "
                "or download it again."
            ) from error
        self.label = label
        self.members: dict[str, zipfile.ZipInfo] = {}
        for member in self.infolist():
            # No name may lead out of the zip, where it could be taken for a file on the disk.
            parts = re.split(r"[/\\:]", member.filename)
            name = "/".join(part for part in parts if part.strip("."))
            if parts[-1] and self.members.setdefault(name, member) is not member:
                raise EarndynError(
                    f"{label} holds two files called {name}. Unzip it, and keep the right one."
                )

    @property
    def is_workbook(self) -> bool:
        """Whether the zip is itself an Excel or OpenDocument workbook."""
        parts = {"xl/workbook.xml", "xl/workbook.bin", "[content_types].xml", "content.xml"}
        return any(name.lower() in parts for name in self.members)

    @property
    def visible(self) -> list[str]:
        """The names of the members, without the hidden files that operating systems add."""
        return [name for name in self.members if not _HIDDEN.search(name)]

    def stream(self, name: str) -> IO[bytes]:
        """Open a member for reading, or raise an error if it is encrypted or cannot be unpacked."""
        if self.members[name].flag_bits & _ENCRYPTED:
            raise EarndynError(
                f"{self.label} is encrypted. Unzip it with its password, in a place that is safe "
                "for the data, and read the files that it holds."
            )
        try:
            return self.open(self.members[name])
        except NotImplementedError as error:
            raise EarndynError(
                f"{self.label} is compressed by a method that Python lacks, such as the Deflate64 "
                "that Windows uses for large files. Unzip it, and read the files that it holds."
            ) from error

    def _holds_data(self, name: str) -> bool:
        """Return whether a member is a data file, and not a document or a program.

        A doubtful member counts as data, since it is better refused later than lost unsaid.
        """
        path = PurePosixPath(name.lower())
        if _DOCUMENTS.fullmatch(path.suffix) or _DOCUMENT_NAME.fullmatch(path.stem):
            return False
        is_text = path.suffix in formats.TEXT
        if path.suffix in formats.DATA_SUFFIXES and not is_text:
            return True
        try:
            with self.stream(name) as stream:
                head = stream.read(HEAD_BYTES)
        except EarndynError:
            raise
        except Exception:  # The member is damaged, as its reader will say.
            return True
        if signed := formats.signed_format(head):
            return is_text or not path.suffix or signed not in formats.WORKBOOKS
        if not formats.is_like_text(head):
            return is_text or not path.suffix
        rows = [line for line in head.replace(b"\0", b"").splitlines() if line.strip()][1:]
        if not rows:  # The header is very long, or else the file may be a wave that is empty.
            return len(head) == HEAD_BYTES or (is_text and any(map(str.isdigit, path.stem)))
        return 2 * sum(map(_is_like_data, rows)) > len(rows)

    def data_members(self) -> list[str]:
        """Return the names of the members that hold data, or raise an error if there are none."""
        names = self.visible
        data = names if len(names) == 1 else list(filter(self._holds_data, names))
        if not data:
            raise EarndynError(
                f"{self.label} seems to hold no data file, only {listing(names) or 'folders'}. To "
                f"read one of its files, name it, as in '{self.label}/panel.csv'."
            )
        return data

    def only_data_member(self) -> str:
        """Return the name of the one member that holds data, or raise an error if several do."""
        name, *others = self.data_members()
        if others:
            raise EarndynError(
                f"{self.label} holds several data files ({listing([name, *others], 4)}), where one "
                f"is wanted. Name it, as in '{self.label}/{name}', or unzip them."
            )
        return name
