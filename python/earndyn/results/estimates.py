"""What every estimator finds, whether or not it fits a model: a point and its covariance."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from earndyn.data.intake.rows import Rows
from earndyn.data.stores.store import Store
from earndyn.model.process import Process
from earndyn.numerics.distributions import normal_quantile
from earndyn.numerics.intervals import UNLIMITED, Band, Limits, PointValues, spanning_band
from earndyn.results.chart import Makers
from earndyn.results.job import Job
from earndyn.results.one_step import OneStep
from earndyn.results.pooling import Pooling
from earndyn.results.sample import ResultSample
from earndyn.results.verdict.verdict import ModelFreeVerdict, Verdict
from earndyn.support.archives import Content
from earndyn.support.arrays import Array, Flags, Floats
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.errors import EarndynError, suggestion

# A function from a point to the values of some quantities there, and their gradients.
Linearise = Callable[[Floats], tuple[Floats, Floats]]
WIDENED = "wider interval"
DRAWS_A_RESTRICTION = 10  # The resamples that a test needs, for each number that it tests.


class RunIdentity(NamedTuple):
    """What a checkpoint compares, to know that its replicates belong to these estimates."""

    model: list[object]
    design: list[object]
    values: Floats
    objective: float | Floats  # With no objective, the estimates themselves.
    counts: tuple[Array, ...] = ()
    region: list[str] | None = None
    corrects_first_stage: bool | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates(ABC):
    """Named numbers with their covariance, and the sample from which they were estimated.

    Tables, saving, Wald tests, the delta method, groups and the bootstrap ask for nothing more.
    `ModelFreeEstimates` holds just that. `ModelEstimates` adds a model with its bounds and its
    decomposition. Arrays here are in the order of `labels`, and tables in `display_order`.
    """

    covariance: Floats
    sample: ResultSample
    settings: Mapping[str, object]
    converged: bool
    warnings: tuple[str, ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()  # The verdict's checks that needed the data.
    pooling: Pooling | None = None  # If the estimates pool several implicates.

    kind: ClassVar[str]  # The estimator's name in saved files, which must never change.
    title: ClassVar[str]
    interval_source: ClassVar[str] = ""
    can_be_bootstrapped: ClassVar[bool] = True
    # Whether a bootstrap replicate's search is too short to cross a flat part of the objective.
    has_short_replicates: ClassVar[bool] = False

    @property
    @abstractmethod
    def labels(self) -> list[str]:
        """The names of the parameters, in the order of `point`."""

    @property
    @abstractmethod
    def point(self) -> Floats:
        """The values of the parameters, as they are reported."""

    @property
    @abstractmethod
    def params(self) -> pd.Series:
        """The estimates by name, with NaN for each that the data do not determine."""

    @property
    @abstractmethod
    def identified(self) -> Flags:
        """Flags for the parameters that the data determine."""

    @property
    @abstractmethod
    def has_std_error(self) -> Flags:
        """Flags for the parameters whose standard error is reported."""

    @property
    @abstractmethod
    def year_range(self) -> tuple[int, int]:
        """The sample's first and last wave."""

    @property
    @abstractmethod
    def smallest_count(self) -> int | None:
        """The fewest people behind anything that is saved, or None if that is not known."""

    @abstractmethod
    def estimable(self, gradients: Floats) -> Flags:
        """Flag the functions of the parameters that have a standard error, given their gradients.

        `gradients` has a row for each function.
        """

    @abstractmethod
    def linearised_at_estimate(self, values: Floats, gradients: Floats) -> PointValues:
        """Attach delta-method standard errors, sqrt(g' V g), to functions of the parameters."""

    @abstractmethod
    def tested_values(self, values: Mapping[str, float]) -> tuple[dict[int, float], list[str]]:
        """Return a null hypothesis as values by position in `point`, with notes for the user."""

    @abstractmethod
    def resampled_rows(self, store: Store) -> list[Rows]:
        """Return the panel's rows whose people or clusters a bootstrap replicate draws.

        They serve to tell how often each person was drawn. `store` holds the panel's data.
        """

    def refitter(
        self, store: Store, poisson: bool, minima: int, threads: int, executor: Any
    ) -> Job:
        """Return the job that repeats the estimation on each bootstrap resample of the data.

        A job is an object that runs replicates by number, and `store` holds the panel's data. A
        replicate starts from the lowest `minima` local minima. With `poisson`, each person's number
        of copies is drawn independently.
        """
        raise NotImplementedError

    def run_identity(self) -> RunIdentity:
        """Return what a bootstrap's checkpoint must match to be resumed."""
        raise NotImplementedError

    @abstractmethod
    def saved_state(self) -> Content:
        """Return the content of a saved file. The keys are the file format: never rename one."""

    @classmethod
    @abstractmethod
    def restored(cls, content: Content) -> Self:
        """Rebuild the estimates from what `saved_state` returned."""

    @property
    def estimates(self) -> Self:
        """The estimates themselves, so that `.estimates` works on a fit as on its bootstrap."""
        return self

    @property
    def display_order(self) -> list[int]:
        """The positions in `point` of the parameters that tables show, in their order there."""
        return list(range(len(self.labels)))

    @property
    def is_fixed(self) -> Flags:
        """Flags for the parameters that the user fixed."""
        return np.zeros(len(self.labels), dtype=bool)

    @property
    def is_at_bound(self) -> Flags:
        """Flags for the parameters whose estimate is on a bound."""
        return np.zeros(len(self.labels), dtype=bool)

    @property
    def is_restricted(self) -> bool:
        """Whether restrictions tie some parameters to others."""
        return False

    @property
    def limits(self) -> Floats:
        """Two rows, with each parameter's lowest and highest possible value."""
        return np.repeat(np.array(UNLIMITED)[:, None], len(self.labels), axis=1)

    @property
    def allowed_rules(self) -> tuple[str, ...]:
        """The estimated sample rules, such as trimming, that `covariance` allows for."""
        return ()

    @property
    def search_point(self) -> Floats:
        """The estimates in the optimiser's own form, which bootstrap replicates also take.

        Constraints and restrictions can make it differ from the values that users see.
        """
        return self.point

    @property
    def search_limits(self) -> Floats:
        """Two rows, with the lowest and highest possible value of each entry of `search_point`."""
        return self.limits

    def reported(self, search_points: Floats) -> Floats:
        """Convert parameter vectors from the optimiser's own form to the values that users see.

        The former is the form of `search_point`, and the latter that of `point`.
        """
        return search_points

    @property
    def n_minima(self) -> int:
        """How many local minima of the objective a bootstrap replicate can start from."""
        return 1

    def names(self, which: Flags | None = None) -> list[str]:
        """List the parameter names that tables show, or only the ones that `which` flags."""
        labels = self.labels
        return [labels[i] for i in self.display_order if which is None or which[i]]

    @property
    def main_names(self) -> list[str]:
        """The names that a summary shows, and that a table shows unless it is asked for others."""
        return self.names()

    @property
    def process(self) -> Process | None:
        """The fitted process, for an estimator of one that is no sum of linear components."""
        return None

    def charts(self, tidy: pd.DataFrame) -> Makers:
        """Return, by name, the makers of the figures of an estimator that has no `Model`.

        `tidy` has the intervals to draw, which are the estimator's own or those of a bootstrap.
        """
        return {}

    def own_tables(self, tidy: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """Return, by title, the tables of an estimator with no `Model`, with `tidy`'s intervals."""
        return {"Estimates": tidy.loc[self.main_names]}

    def own_verdict(self, tidy: pd.DataFrame) -> Verdict:
        """Return the verdict of an estimator with no `Model`, before its diagnostics are added."""
        return ModelFreeVerdict((), (), is_judged=False)

    def series(self, values: Floats, name: str) -> pd.Series:
        """Turn an array with a value for each parameter into a Series by name, in display order."""
        index = pd.Index(self.names(), name="parameter")
        return pd.Series(values[self.display_order], index=index, name=name)

    @property
    def resamples(self) -> int | None:
        """The number of resamples behind the covariance matrix, or None if a formula gave it."""
        return None

    def require_testable(self, n_restrictions: int) -> None:
        """Refuse a joint test of more restrictions than the covariance matrix can support."""
        needed = DRAWS_A_RESTRICTION * n_restrictions
        if self.resamples is not None and self.resamples < needed:
            raise EarndynError(
                f"There are too few replicates for this test ({self.resamples}). Use at least "
                f"{needed} as reps=, or test fewer numbers at once."
            )

    def unknown_parameter(self, name: object) -> str:
        """Return the error message for a name that is not among the parameters."""
        return f"The result has no parameter {name!r}. {suggestion(name, self.params.index)}"

    @property
    def std_errors(self) -> pd.Series:
        """The standard errors by name, with NaN for a parameter that has none to report."""
        return self._std_errors_from(self.covariance)

    @property
    def shown_std_errors(self) -> pd.Series:
        """The standard errors in summaries and tables: the robust ones, if there are two kinds."""
        return self._std_errors_from(self.covariance)

    def _std_errors_from(self, covariance: Floats) -> pd.Series:
        """Return the root of the diagonal by name, with NaN where no standard error is reported."""
        std_errors = np.sqrt(np.maximum(covariance.diagonal(), 0))
        return self.series(np.where(self.has_std_error, std_errors, np.nan), "std_error")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix by name, with NaN where there is no standard error."""
        return self._labelled(self.covariance)

    def _labelled(self, covariance: Floats) -> pd.DataFrame:
        """Label a covariance matrix by parameter, with NaN where no standard error is reported."""
        order, known = self.display_order, self.has_std_error
        covariance = np.where(np.outer(known, known), covariance, np.nan)
        return pd.DataFrame(
            covariance[np.ix_(order, order)], index=self.names(), columns=self.names()
        )

    @property
    def unidentified(self) -> list[str]:
        """The names of the parameters that the data do not determine."""
        return self.names(~self.identified)

    @property
    def at_bound(self) -> list[str]:
        """The names of the identified parameters that are on a bound."""
        return self.names(self.is_at_bound & self.identified)

    @property
    def fixed(self) -> list[str]:
        """The names of the parameters that the user fixed."""
        return self.names(self.is_fixed)

    def with_std_errors(self, values: Floats, gradients: Floats) -> tuple[Floats, Floats]:
        """Return functions' values and delta-method standard errors, NaN where not identified."""
        values, std_errors, _ = self.linearised_at_estimate(values, gradients)
        # A function of parameters at a bound alone has no standard error, because they have none.
        moved = (gradients != 0) & ~self.is_fixed
        pinned = moved.any(axis=1) & ~moved[:, ~self.is_at_bound].any(axis=1)
        return values, np.where(pinned, np.nan, std_errors)

    def at_accepted_points(self, linearise: Linearise, quantile: float) -> list[PointValues]:
        """Evaluate functions, with standard errors, at other parameter values that fit well.

        Intervals are widened to span these accepted points, where the delta method alone would
        mislead. Only the points whose deviate (the test statistic against them, on the scale of a
        standard normal) is under the critical value `quantile` are used. `linearise` returns the
        functions' values and gradients at a point.
        """
        return []

    def band_of(self, linearise: Linearise, limits: Limits, level: float) -> Band:
        """Return confidence intervals for functions of the parameters, cut to `limits`.

        Each is the delta-method interval, widened to span the accepted points (other parameter
        values that a test does not reject). `linearise` returns the functions' values and gradients
        at a point.
        """
        quantile = normal_quantile(level)
        with np.errstate(all="ignore"):
            accepted = self.at_accepted_points(linearise, quantile)
            values, gradients = linearise(self.point)
            at_estimate = self.linearised_at_estimate(values, gradients)
            if self.pooling is not None:
                factor = self.pooling.widening(gradients, at_estimate.std_errors, level)
                at_estimate = at_estimate._replace(std_errors=at_estimate.std_errors * factor)
            return spanning_band(at_estimate, accepted, quantile, limits)

    def parameter_band(self, level: float) -> Band:
        """Return the parameters' confidence intervals, in the order of `point`."""
        identity = np.eye(len(self.labels))
        return self.band_of(lambda point: (point, identity), self.limits, level)

    def conf_int(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the parameters' confidence intervals as a table."""
        lower, upper, _ = self.parameter_band(level)
        return pd.concat([self.series(lower, "lower"), self.series(upper, "upper")], axis=1)

    def _row_notes(self, level: float) -> dict[str, list[str]]:
        """Return the names that get each note in `tidy`. A later note replaces an earlier one."""
        return {"not identified": self.unidentified}

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the table of estimates, standard errors, intervals and notes."""
        columns = [self.params, self.shown_std_errors, self.conf_int(level=level)]
        table = pd.concat(columns, axis=1).assign(note="")
        for note, names in self._row_notes(level).items():
            table.loc[names, "note"] = note
        return table

    def one_step(self, places: list[int], null: Floats | None, by_unit: bool) -> OneStep:
        """Return the estimates at positions `places` with their covariance, to compare groups.

        An estimator that can takes a Newton step from the `null` values instead, and with `by_unit`
        adds the influence function of each person or cluster.
        """
        return OneStep(self.point[places], self.covariance[np.ix_(places, places)])

    @property
    def n_people(self) -> int:
        """The number of people in the sample."""
        return self.sample.account[-1].people

    @property
    def n_observations(self) -> int:
        """The number of person-years in the sample."""
        return self.sample.account[-1].rows

    @property
    def title_in_text(self) -> str:
        """The title as it stands within a sentence, where only an acronym keeps its capitals."""
        return self.title if self.title.isupper() else self.title.lower()

    @property
    def subtitle(self) -> str:
        """The line beneath the title of a summary, which says what was estimated."""
        return ""

    def facts(self) -> dict[str, str]:
        """Return the lines above the estimates in a summary, which a table's footer can show."""
        facts = {"People": f"{self.n_people:,}", "Observations": f"{self.n_observations:,}"}
        if self.pooling is not None:
            facts["Implicates"] = f"{self.pooling.count}, pooled by Rubin's rules"
        return facts

    def closing_notes(self) -> list[str]:
        """Return the paragraphs that end a summary."""
        return []
