"""A figure as data: a long table, and how to lay it out."""

from dataclasses import dataclass

import pandas as pd

VARIANCE = "Variance of log earnings"
RESIDUAL_VARIANCE = "Variance of residuals"
RESULT = "result"


@dataclass(frozen=True, eq=False)
class Chart:
    """`frame` has the columns `x` and `value`, perhaps `lower` and `upper`, and those that
    `series` (one line each) and `facet` (one panel each) name. `thin` marks the rows that rest on
    few people, and `result` tells overlaid results apart."""

    title: str
    frame: pd.DataFrame
    x: str
    y_label: str
    series: str | None = None
    facet: str | None = None
    kind: str = "lines"  # Or "family" (many ordered lines), "scatter" or "heatmap".
    note: str = ""
    shared_y: bool = True
    lines_apart: bool = False  # Each line has a panel of its own, where there is room.
    log_y: bool = False
    x_label: str | None = None
    points: pd.DataFrame | None = None  # Laid over it, with the same columns and a `source`.
    components: tuple[str, ...] = ()  # All those of the model.
    component: str | None = None  # Whose figure it is, where no column says so.
    vacuous: float | None = None  # A band as wide as this says nothing. None goes by the values.
    results: tuple[str, ...] = ()

    @property
    def table(self) -> pd.DataFrame:
        parts = [self.frame] if self.points is None else [self.frame, self.points]
        return pd.concat(parts, ignore_index=True)
