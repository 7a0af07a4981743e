"""What counterfactuals, forecasts, lifetimes and income processes share: tables and bands."""

import html
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from earndyn.model.algebra.curves import Quantity
from earndyn.numerics.intervals import UNLIMITED, Limits
from earndyn.results.contents import Contents, ModelContents, has_model
from earndyn.results.result import Result, model_contents_of
from earndyn.support.blas import serial_blas
from earndyn.support.display import Summary, tables_html, tables_text
from earndyn.support.errors import require_type
from earndyn.support.text import WIDTH

COLUMNS = ["value", "std_error", "lower", "upper"]


class Answer:
    """Quantities that were computed from a fit, as tables with notes on what they assume."""

    title = ""
    _contents: Contents | None = None

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that the summary and the report show, by title."""
        raise NotImplementedError

    @property
    def assumptions(self) -> list[str]:
        """Sentences that state what was assumed, beyond the fitted model."""
        raise NotImplementedError

    @property
    def smallest_count(self) -> int | None:
        """The fewest people behind any sum that the fit shows, or None if there is no fit."""
        return None if self._contents is None else self._contents.estimates.smallest_count

    def summary(self) -> str:
        """Return the assumptions and the tables, as text."""
        notes = textwrap.fill(" ".join(self.assumptions), WIDTH)
        return Summary(f"{self.title}\n\n{notes}\n\n{tables_text(self.tables)}")

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        """Return the summary as HTML, for a notebook."""
        notes = html.escape(" ".join(self.assumptions))
        return f"<p><b>{self.title}</b></p><p>{notes}</p>{tables_html(self.tables)}"


def fitted_contents(fit: Any) -> ModelContents:
    """Return what stands behind a model's fit, posterior or bootstrap, or refuse anything else."""
    remedy = (
        "Pass one result of fit, fit_likelihood, sample_posterior or bootstrap. Take groups one at "
        "a time, as in groups[label]."
    )
    require_type("The fit", fit, Result, remedy)
    return model_contents_of(fit)


def contents_behind(answer: Answer) -> ModelContents | None:
    """Return the fit from which an answer was computed, or None if that was no model's fit."""
    return contents if (contents := answer._contents) and has_model(contents) else None


def with_bands(
    contents: ModelContents, quantity: Quantity, index: pd.Index, limits: Limits = UNLIMITED
) -> pd.DataFrame:
    """Tabulate a quantity's values, standard errors and 95% intervals, with NaN if not identified.

    The intervals are those of the fit, the bootstrap or the posterior, as in its own figures.
    """
    with serial_blas():
        band = contents.estimates.band(quantity, None, limits)
        columns = contents.values_with_intervals(quantity, None, band, limits)
    return pd.DataFrame(np.transpose(columns), index, COLUMNS)


def by_year(table: pd.DataFrame, column: str = "value") -> pd.DataFrame:
    """Return one column of a table that is indexed by series and year, as years by series."""
    return table[column].unstack(0)[table.index.unique(0)].rename_axis(columns=None)


def interval_sentence(contents: ModelContents) -> str:
    """Return the sentence that says what kind of intervals an answer has."""
    return (
        f"Intervals are pointwise 95% {contents.interval_source}intervals, which take the model "
        "and these assumptions as true."
    )
