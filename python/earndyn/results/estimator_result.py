"""What the results of every estimator share, whether or not it fits a model."""

import pandas as pd

from earndyn.data.intake.account import account_table
from earndyn.model.process import Process
from earndyn.results.estimates import Estimates
from earndyn.results.model_free import ModelFreeEstimates
from earndyn.results.result import Result, contents_of
from earndyn.support.display import Summary, tables_text
from earndyn.support.errors import require_type
from earndyn.support.text import paragraph


class EstimatorResult(Result):
    """An estimator's own estimates, as opposed to a bootstrap of them."""

    _contents: Estimates

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix behind `std_errors`, by name."""
        return self._contents.cov

    @property
    def converged(self) -> bool:
        """Whether the search reached a minimum, or the chains agree."""
        return self._contents.converged

    @property
    def n_people(self) -> int:
        """The number of people in the sample."""
        return self._contents.n_people

    @property
    def n_observations(self) -> int:
        """The number of rows (person-years) in the sample."""
        return self._contents.n_observations

    @property
    def account(self) -> pd.DataFrame:
        """The table of the rows and people left after each sample rule."""
        return account_table(self._contents.sample.account)

    def conf_int(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the parameters' confidence intervals.

        They keep within the bounds, and span distant values that fit about as well. A posterior's
        are equal-tailed credible intervals.

        Parameters
        ----------
        level : float
            The share of samples that an interval should cover.

        Returns
        -------
        pandas.DataFrame
            `lower` and `upper` for each parameter.

        Raises
        ------
        EarndynError
            If the level is not between 0 and 1.
        """
        return self._contents.conf_int(level=level)

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the table of estimates, standard errors and confidence intervals.

        Parameters
        ----------
        level : float
            The share of samples that an interval should cover.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `std_error`, `lower`, `upper` and a `note` for each parameter.

        Raises
        ------
        EarndynError
            If the level is not between 0 and 1.
        """
        return self._contents.tidy(level=level)

    def __repr__(self) -> str:
        size = len(self._contents.labels)
        return (
            f"<{self._contents.title}: {size} estimate{'' if size == 1 else 's'}, "
            f"{self.n_people:,} people>"
        )


class TabulatedResult(EstimatorResult):
    """A result with no model, whose summary is a few tables of its own."""

    _contents: ModelFreeEstimates

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table of the summary, by title."""
        return {title: table.copy() for title, table in self._contents.tables.items()}

    @property
    def notes(self) -> tuple[str, ...]:
        """Reasons to doubt the estimates, and what could not be estimated."""
        return tuple(diagnostic.text for diagnostic in self._contents.diagnostics)

    def summary(self) -> str:
        """Return the tables and the notes as text."""
        notes = (
            paragraph("Warning: " if diagnostic.warns else "Note: ", diagnostic.text)
            for diagnostic in self._contents.diagnostics
        )
        return Summary("\n".join([tables_text(self.tables), *notes]))

    __repr__ = __str__ = summary

    def _repr_html_(self) -> str:
        return Summary(self.summary())._repr_html_()


class JudgedResult(TabulatedResult):
    """A result with tables of its own, whose summary is its verdict and its main estimates."""

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that the report shows, by title."""
        return self._contents.own_tables(self.tidy())

    summary = __str__ = Result.summary
    __repr__ = EstimatorResult.__repr__
    _repr_html_ = Result._repr_html_


class ProcessResult(JudgedResult):
    """A fitted process, which `simulate` and `income_process` take."""

    @property
    def model(self) -> Process:
        """The process, which holds the fitted values."""
        assert self._contents.process is not None
        return self._contents.process

    @property
    def solution(self) -> pd.Series:
        """All of the process's own parameters, by name."""
        return self.model.params


def estimates_of(result: EstimatorResult) -> Estimates:
    """Return the estimates in an estimator's result, or refuse anything else."""
    remedy = "Pass a result of fit or of another estimator. For a bootstrap, pass its `fit`."
    require_type("The fit", result, EstimatorResult, remedy)
    return result._contents


def tables_of(result: Result) -> dict[str, pd.DataFrame]:
    """Return, by title, the tables of a result that has no `Model`, or of a bootstrap of one."""
    if isinstance(result, TabulatedResult):
        return result.tables
    contents = contents_of(result)
    return contents.estimates.own_tables(contents.tidy())
