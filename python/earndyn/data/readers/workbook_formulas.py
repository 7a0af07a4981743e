"""Finding formulas whose results a workbook lacks, which a reader sees as empty or as zero."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import IO
from xml.etree import ElementTree

_CELL = re.compile(rb"<(?:\w+:)?c\b([^>]*?)(?<!/)>\s*<(?:\w+:)?f\b(.*?)</(?:\w+:)?c>", re.DOTALL)
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]+)")


def _attribute(element: ElementTree.Element, name: str) -> str | None:
    """Return an XML element's attribute of this name in any namespace, or None."""
    return next((v for key, v in element.items() if key.rpartition("}")[2] == name), None)


def _excel_formulas(book: zipfile.ZipFile, title: str) -> Iterator[tuple[int, str | None]]:
    """Yield the column index and stored result (or None) of each formula in an Excel sheet."""
    sheets = ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    key = next(_attribute(sheet, "id") for sheet in sheets if sheet.get("name") == title)
    links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
    content = book.read(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/"))
    has_any = b"<f" in content or b":f" in content
    for attributes, inside in _CELL.findall(content) if has_any else ():
        if place := re.search(rb'\br="([A-Z]+)', attributes):
            column = sum(26**i * (letter - 64) for i, letter in enumerate(place[1][::-1])) - 1
            value = _VALUE.search(inside)
            yield column, value[1].decode() if value else "" if b't="str"' in attributes else None


def _open_document_formulas(book: zipfile.ZipFile, title: str) -> Iterator[tuple[int, str | None]]:
    """Yield the column index and stored result (or None) of each formula in an ODS sheet."""
    content = book.read("content.xml")
    if b":formula=" not in content:
        return
    tables = ElementTree.fromstring(content).iterfind(".//{*}table")
    table = next(table for table in tables if _attribute(table, "name") == title)
    for row in table.iterfind(".//{*}table-row"):
        column = 0
        for cell in row:
            if _attribute(cell, "formula"):
                text = "".join(cell.itertext()) if len(cell) else None
                yield column, _attribute(cell, "value") or text
            column += int(_attribute(cell, "number-columns-repeated") or 1)


def uncalculated_columns(content: IO[bytes], title: str) -> dict[int, int]:
    """Count, by column index, the formulas of a sheet that have no stored result.

    Some programs store zero for every formula. So if all results in the sheet are zero, a column
    with more than one counts as uncalculated.
    """
    if not zipfile.is_zipfile(content):
        return {}
    results: dict[int, list[str | None]] = {}
    with zipfile.ZipFile(content) as book:
        if not {"content.xml", "xl/workbook.xml"} & set(book.namelist()):
            return {}
        formulas = _open_document_formulas if "content.xml" in book.namelist() else _excel_formulas
        for column, result in formulas(book, title):
            results.setdefault(column, []).append(result)
    all_zero = {result for in_column in results.values() for result in in_column} == {"0"}
    counts = {
        column: in_column.count("0" if all_zero else None) for column, in_column in results.items()
    }
    return {column: count for column, count in counts.items() if count > all_zero}
