"""The reader of Excel and OpenDocument workbooks."""

import io
from collections.abc import Sequence

import pandas as pd

from earndyn.data.readers.cells import NumberStyle, cell_text
from earndyn.data.readers.packing import DataFile
from earndyn.data.readers.source import ReadOptions, Table, header_row, looks_like_data
from earndyn.data.readers.workbook_formulas import uncalculated_columns
from earndyn.support.errors import EarndynError, listing, suggestion
from earndyn.support.messages import DataMessage
from earndyn.support.text import how_many

_FULL_SHEETS = (2**16, 2**20)  # The most rows that old and new workbooks hold.


class WorkbookSource(Table):
    """The sheet of a workbook that holds the panel, read whole into memory."""

    def __init__(self, file: DataFile, options: ReadOptions) -> None:
        """Read a workbook, and choose the sheet and the header row of the panel."""
        from python_calamine import CalamineWorkbook

        self.file = file
        content = io.BytesIO(file.read_bytes())
        book = CalamineWorkbook.from_filelike(content)
        titles = self._titles(book.sheet_names, options.sheet, file.label)
        sheets = {t: book.get_sheet_by_name(t).to_python(skip_empty_area=False) for t in titles}
        for landmark in (options.landmark, None):
            headers = {title: header_row(rows[:300], landmark) for title, rows in sheets.items()}
            tables = {title: header for title, header in headers.items() if header is not None}
            if tables:
                break
        if not tables:
            raise EarndynError(
                f"No sheet of {file.label} holds a table. Check the file, or sheet=."
            )
        if len(tables) > 1:
            raise EarndynError(
                f"Several sheets of {file.label} could hold the panel: "
                f"{listing(map(repr, tables))}. "
                "Choose one with sheet=."
            )
        ((title, self.header),) = tables.items()
        self.names = [cell_text(cell).strip() for cell in sheets[title][self.header]]
        self.lacks_header = looks_like_data(self.names)
        if options.names is not None:
            self.header -= self.lacks_header
            self.names = self._checked_names(options.names, file.label)
        elif self.lacks_header:
            self.layout_hint = (
                "The sheet seems to have no header. Name its columns with names=[...]."
            )
        self.cells = pd.DataFrame(
            sheets[title][self.header + 1 :], columns=range(len(self.names)), dtype=object
        )
        self.sheet = title
        self.label = f"sheet {title!r} of {file.label}"
        self.style = NumberStyle(options.decimal, has_nulls=False)
        self.uncalculated = uncalculated_columns(content, title)
        if len(sheets[title]) in _FULL_SHEETS:
            self.warnings = (
                DataMessage(
                    f"The {self.label} has {len(sheets[title]):,} rows, all that a sheet can hold, "
                    "so more may have been cut off. Export the data in another format."
                ),
            )

    def _checked_names(self, names: Sequence[str], label: str) -> list[str]:
        """Return the user's column names, after checking that there is one for each column."""
        if len(names) != len(self.names):
            raise EarndynError(
                f"names= lists {how_many(len(names), 'column')}, and {label} has "
                f"{len(self.names)}, counted from column A. Name each one."
            )
        return list(names)

    @staticmethod
    def _titles(titles: list[str], sheet: str | int | None, label: str) -> list[str]:
        """Return the titles of the sheets to search: the one that the user chose, or else all."""
        if sheet is None:
            return titles
        if sheet in titles:
            return [str(sheet)]
        if isinstance(sheet, int) and 0 <= sheet < len(titles):
            return [titles[sheet]]
        raise EarndynError(f"{label} has no sheet {sheet!r}. {suggestion(sheet, titles)}")

    def raw(self, positions: Sequence[int]) -> list[pd.Series]:
        """Return the columns at the given positions, refusing any with uncalculated formulas."""
        for position in self.uncalculated.keys() & set(positions):
            count = self.uncalculated[position]
            formulas = how_many(count, "formula whose result is", "formulas whose results are")
            raise EarndynError(
                f"Column {self.names[position]!r} of {self.label} has {formulas} not stored. Open "
                "the workbook in a spreadsheet program, let it calculate, and save it."
            )
        return [self.cells[position] for position in positions]

    def place(self, row: int) -> str:
        """Return a row's number as the spreadsheet shows it, for an error message."""
        return f"row {row + self.header + 2:,}"
