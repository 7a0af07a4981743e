"""A figure as data: a long table, and how to lay it out."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

VARIANCE = "Variance of log earnings"
RESIDUAL_VARIANCE = "Variance of residuals"
RESULT = "result"


@dataclass(frozen=True, eq=False)
class Chart:
    """The numbers, labels and layout of one figure, before it is drawn.

    `frame` has the column that `x` names, `value`, and perhaps `lower` and `upper` for a confidence
    band. It also has the columns that `series` (one line for each value) and `facet` (one panel for
    each value) name. Its column `thin` flags the rows that rest on few people, and `result` tells
    overlaid results apart.
    """

    title: str
    frame: pd.DataFrame
    x: str
    y_label: str
    series: str | None = None
    facet: str | None = None
    kind: str = "lines"  # Or "family" (many ordered lines), "scatter", "heatmap" or "surface".
    note: str = ""
    shared_y: bool = True  # Whether all panels have the same vertical axis.
    lines_apart: bool = False  # Each line has a panel of its own, where there is room.
    log_y: bool = False
    x_label: str | None = None
    points: pd.DataFrame | None = None  # Closed forms to overlay: the same columns and `source`.
    components: tuple[str, ...] = ()  # All of the model's components, which fix the colours.
    component: str | None = None  # The component that is shown, where no column names it.
    vacuous: float | None = None  # Wider bands are not drawn. With None, the values set the limit.
    whole_bands: bool = False  # The axis spans the bands, even if that flattens the lines.
    results: tuple[str, ...] = ()  # The names of the overlaid results, if there are any.

    @property
    def table(self) -> pd.DataFrame:
        """All of the figure's numbers in one table: the rows of `frame`, then any `points`."""
        parts = [self.frame] if self.points is None else [self.frame, self.points]
        return pd.concat(parts, ignore_index=True)


# By a figure's name, a function that computes its chart, so only those asked for are computed.
Makers = dict[str, Callable[[], Chart]]
