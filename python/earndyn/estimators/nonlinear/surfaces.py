"""What the observed and the latent estimator share: a surface's numbers, tables and figures."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from earndyn.estimators.nonlinear.process import knot_ranks
from earndyn.results.chart import Chart, Makers
from earndyn.results.estimator_result import JudgedResult
from earndyn.results.model_free import ModelFreeEstimates
from earndyn.support.arrays import Floats
from earndyn.support.errors import require_whole
from earndyn.support.text import how_many

COLUMNS = ["estimate", "std_error", "lower", "upper"]
_MOST_KNOTS, _HIGHEST_DEGREE = 31, 5
_RANK = "{:.2f}".format
_SHOCK, _PAST = "Rank of the shock", "Rank of the past value"


def checked_shape(degree: int, knots: int) -> tuple[int, int]:
    """Check the degree of the polynomial in the past value and the number of knots."""
    return (
        require_whole("degree", degree, 1, _HIGHEST_DEGREE),
        require_whole("knots", knots, 3, _MOST_KNOTS),
    )


def surface_numbers(
    points: Floats, quantiles: Floats, slopes: Floats, mean_persistence: float
) -> dict[str, float]:
    """Name the numbers of a surface, from its quantiles and slopes as past values by knots."""
    size = len(points)
    low, high = quantiles[:, 0], quantiles[:, -1]
    middle = quantiles[:, [(size - 1) // 2, size // 2]].mean(axis=1)
    with np.errstate(all="ignore"):
        skewness = (high + low - 2 * middle) / (high - low)
    by_past = {"past": points, "dispersion": high - low, "skewness": skewness}
    return {
        "mean_persistence": mean_persistence,
        "contrast": (slopes[0, 0] + slopes[-1, -1] - slopes[0, -1] - slopes[-1, 0]) / 2,
        **{f"persistence[{i + 1},{j + 1}]": slopes[i, j] for i, j in np.ndindex(size, size)},
        **{f"{name}[{i + 1}]": row[i] for name, row in by_past.items() for i in range(size)},
    }


def family_of(tidy: pd.DataFrame, name: str, index: pd.Index) -> pd.DataFrame:
    """Return the rows of a `tidy` table that belong to one family, under a new index."""
    return tidy.loc[tidy.index.str.startswith(f"{name}["), COLUMNS].set_axis(index)


def as_square(cells: pd.Series) -> pd.DataFrame:
    """Return a surface's cells as a table for reading, with its ranks rounded."""
    return cells.unstack().rename(index=_RANK, columns=_RANK).rename_axis(columns=None)


def for_chart(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table of estimates with the columns that a chart takes."""
    return table.rename(columns={"estimate": "value"}).reset_index()


def with_interval(row: pd.Series) -> str:
    """Format a row of a `tidy` table as its estimate, with any interval in parentheses."""
    interval = "" if np.isnan(row["lower"]) else f" ({row['lower']:.2f} to {row['upper']:.2f})"
    return f"{row['estimate']:.2f}{interval}"


class SurfaceEstimates(ModelFreeEstimates):
    """Estimates that hold a persistence surface. `settings` has its `knots` and its `step`."""

    subject = ""  # What persists, in the titles of figures.
    row_labels = {  # noqa: RUF012
        "mean_persistence": "Mean persistence",
        "contrast": "Contrast between the corners",
        "persistence": "Persistence at past value and shock",
        "past": "Past value at knot",
        "dispersion": "Dispersion at past value",
        "skewness": "Skewness at past value",
        "persistent_sd": "Standard deviation of the persistent component",
        "transitory_sd": "Standard deviation of the transitory component",
        "response": "Response",
    }

    @property
    def ranks(self) -> pd.Index:
        """The ranks of the knots, which are also those of the past values."""
        knots: Any = self.settings["knots"]
        return pd.Index(knot_ranks(knots), name="past")

    @property
    def cells(self) -> pd.MultiIndex:
        """The ranks of the past value and of the shock, for each cell of the surface."""
        return pd.MultiIndex.from_product([self.ranks, self.ranks], names=["past", "shock"])

    @property
    def main_names(self) -> list[str]:
        last = len(self.ranks)
        spots = 1, (last + 1) // 2, last
        return [
            *(name for name in self.labels if "[" not in name),
            *(f"persistence[{i},{j}]" for i in spots for j in spots),
            *(f"{name}[{i}]" for name in ("dispersion", "skewness") for i in spots),
        ]

    @property
    def _period(self) -> str:
        """The length of a period, in words."""
        step: Any = self.settings["step"]
        return how_many(step, "year")

    @property
    def setting(self) -> str:
        """What a figure's reader must know of the period, as a sentence."""
        return f"One period is {self._period}."

    def facts(self) -> dict[str, str]:
        """Return the facts at the head of a summary, with the length of a period."""
        return super().facts() | {"One period": self._period}

    def closing_notes(self) -> list[str]:
        """Return the paragraph that explains the indices in a summary."""
        return [
            "persistence[i,j] is at the past value's knot i and the shock's knot j, where knot i "
            f"has the rank i/{len(self.ranks) + 1}. persistence() gives the whole surface."
        ]

    def own_tables(self, tidy: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """Return the main estimates, the surface, its standard errors and its shape, by title."""
        cells = family_of(tidy, "persistence", self.cells)
        columns = {
            title + ending: family_of(tidy, name, self.ranks)[column]
            for name, title in (("past", "past_value"), ("dispersion",) * 2, ("skewness",) * 2)
            for column, ending in (("estimate", ""), ("std_error", "_std_error"))
        }
        return {
            "Main estimates": tidy.loc[self.main_names, COLUMNS],
            "Persistence by rank of the past value and of the shock": as_square(cells["estimate"]),
            "Standard errors of persistence": as_square(cells["std_error"]).dropna(how="all"),
            "Dispersion and skewness": pd.DataFrame(columns).rename(index=_RANK),
        }

    def band_note(self, tidy: pd.DataFrame) -> str:
        """Return the note beneath a figure with bands."""
        bands = "Bands are pointwise 95% intervals. " if tidy["lower"].notna().any() else ""
        return bands + self.setting

    def charts(self, tidy: pd.DataFrame) -> Makers:
        """Return the makers of the heat map, its slices, and the dispersion and skewness."""
        surface = for_chart(family_of(tidy, "persistence", self.cells))
        title, note = f"Persistence of {self.subject}", self.band_note(tidy)
        spots = self.ranks[[0, (len(self.ranks) - 1) // 2, -1]]

        def slices(x: str, fixed: str, names: list[str], x_label: str) -> Chart:
            frame = surface[surface[fixed].isin(spots)]
            words = {spot: f"{name}, rank {spot:.2f}" for spot, name in zip(spots, names)}
            frame = frame.assign(series=frame[fixed].map(words)).sort_values([fixed, x])
            return Chart(title, frame, x, "Persistence", "series", note=note, x_label=x_label)

        names = ("dispersion", "skewness")
        shapes = {name.capitalize(): family_of(tidy, name, self.ranks) for name in names}
        return {
            "persistence": partial(
                Chart, title, surface, "shock", "Persistence", "past", kind="surface",
                x_label=_SHOCK, note=self.setting,
            ),
            "persistence_by_shock": partial(
                slices, "shock", "past", ["low past", "middle past", "high past"], _SHOCK
            ),
            "persistence_by_past": partial(
                slices, "past", "shock", ["bad shock", "middle shock", "good shock"], _PAST
            ),
            "dispersion_and_skewness": partial(
                Chart, f"The distribution of {self.subject}, given its past value",
                for_chart(pd.concat(shapes, names=["measure"])), "past", "Value", facet="measure",
                shared_y=False, note=note, x_label=_PAST,
            ),
        }  # fmt: skip


class SurfaceResult(JudgedResult):
    """A persistence surface, with the dispersion and skewness that go with it."""

    _contents: SurfaceEstimates

    def persistence(self, *, bands: bool = False) -> pd.DataFrame:
        """Return the derivative of each conditional quantile in the past value.

        Parameters
        ----------
        bands : bool
            Gives a row for each cell, with its standard error and 95% interval.

        Returns
        -------
        pandas.DataFrame
            A row for each rank of the past value, and a column for each rank of the shock.
        """
        table = family_of(self.tidy(), "persistence", self._contents.cells)
        return table if bands else table["estimate"].unstack()

    def dispersion(self) -> pd.DataFrame:
        """Return the gap between the outer conditional quantiles, by rank of the past value."""
        return family_of(self.tidy(), "dispersion", self._contents.ranks)

    def skewness(self) -> pd.DataFrame:
        """Return the conditional quantiles' skewness, from -1 to 1, by rank of the past value."""
        return family_of(self.tidy(), "skewness", self._contents.ranks)
