"""Frames as CSV that is safe to open in a spreadsheet."""

import pandas as pd


def spreadsheet_text(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        else cell
    )


def csv_text(frame: pd.DataFrame) -> str:
    frame = frame.reset_index() if any(frame.index.names) else frame
    return (
        frame.map(spreadsheet_text)
        .rename(columns=spreadsheet_text)
        .to_csv(index=False, lineterminator="\n")
    )
