"""Estimates that are just named numbers, with no model and no decomposition behind them."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from earndyn.data.intake.account import Entry
from earndyn.data.intake.rows import Rows
from earndyn.data.panel import Panel, finished, store_of, whole_store
from earndyn.data.resampling import selected_rows
from earndyn.data.stores.store import Store
from earndyn.moments.saving import read_account
from earndyn.numerics.distributions import wald_statistic
from earndyn.numerics.estimability import delta_std_errors
from earndyn.numerics.intervals import PointValues
from earndyn.numerics.pooling import pooled_table
from earndyn.results.estimates import Estimates, RunIdentity
from earndyn.results.job import Job
from earndyn.results.pooling import Pooling
from earndyn.results.repetition import PanelFunction, RepeatingJob
from earndyn.results.sample import ResultSample
from earndyn.results.sample_size import small_sample_warnings
from earndyn.support.archives import Content
from earndyn.support.arrays import Flags, Floats
from earndyn.support.categories import InferenceWarning
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.disclosure import DisclosurePolicy
from earndyn.support.errors import EarndynError, require_type, warn
from earndyn.support.messages import without_repeats


def _table_to_content(table: pd.DataFrame) -> Content:
    """Convert a table of numbers to the lists and arrays that a saved file can hold."""
    levels = map(table.index.get_level_values, range(table.index.nlevels))
    return {
        "index": [[level.name, level.tolist()] for level in levels],
        "columns": {name: column.to_numpy() for name, column in table.items()},
    }


def _table_from_content(content: Content) -> pd.DataFrame:
    """Rebuild a table from what `_table_to_content` returned."""
    levels = [pd.Index(values, name=name) for name, values in content["index"]]
    index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
    return pd.DataFrame(content["columns"], index=index)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelFreeEstimates(Estimates):
    """Named numbers with their covariance. A subclass need only set `kind` and `title`.

    `covariance` holds zeros where `has_variance` is False, so that one unknown entry does not
    spoil the standard error of every function.
    """

    values: pd.Series
    has_variance: Flags
    years: tuple[int, int]
    fewest_people: int | None
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)  # Beyond the estimates.
    details: Mapping[str, Any] = field(default_factory=dict)  # Further numbers and texts.
    repeat: PanelFunction | None = None  # Gives the estimates of another panel. It is never saved.

    std_error_source: ClassVar[str] = "influence functions"
    tested: ClassVar[Sequence[str]] = ()  # The estimates that the result's own test sets to zero.
    row_labels: ClassVar[Mapping[str, str]] = {}  # What tables call each family of parameters.

    @classmethod
    def of(
        cls,
        panel: Panel,
        values: pd.Series,
        covariance: Floats,
        *,
        repeat: PanelFunction,
        smallest_count: int | None = None,
        diagnostics: Iterable[Diagnostic] = (),
        converged: bool = True,
        account: tuple[Entry, ...] | None = None,
        **fields: Any,
    ) -> Self:
        """Collect what an estimator found in a panel, and give the warnings among `diagnostics`.

        Without `smallest_count`, the result cannot be saved while a minimum count is in force.
        `account` replaces the panel's own, where the estimator has left out some rows.
        """
        store = finished(panel)
        sample = ResultSample(account or store.account, panel, store.disclosure)
        too_small = (
            Diagnostic(text, True, InferenceWarning) for text in small_sample_warnings(sample)
        )
        diagnostics = (*diagnostics, *too_small)
        warnings = [diagnostic.message for diagnostic in diagnostics if diagnostic.warns]
        warn(*warnings)
        unknown = np.full(np.shape(covariance), np.nan)
        return cls(
            values=values.astype(float),
            covariance=unknown,
            has_variance=np.zeros(len(values), dtype=bool),
            sample=sample,
            years=(store.years[0], store.years[-1]),
            fewest_people=smallest_count,
            repeat=repeat,
            converged=converged,
            diagnostics=diagnostics,
            warnings=(*warnings, *store.disclosure.messages(store.warnings)),
            **{"settings": {}, **fields},
        ).with_covariance(covariance)

    def with_covariance(self, covariance: Floats) -> Self:
        """Return the estimates with another covariance matrix, which may have rows of NaN."""
        known = self.identified & np.isfinite(covariance.diagonal())
        covariance = np.where(np.outer(known, known), covariance, 0.0)
        return replace(self, covariance=covariance, has_variance=known)

    def with_test(self, values: Floats, covariance: Floats) -> Self:
        """Return the estimates with the Wald test that these `values` are zero in `details`."""
        from scipy.special import chdtrc

        known = np.isfinite(values) & (covariance.diagonal() > 0)
        statistic, degrees = np.nan, 0
        if known.any():
            statistic, degrees = wald_statistic(values[known], covariance[np.ix_(known, known)])
        test = {"statistic": float(statistic), "pvalue": float(chdtrc(degrees, statistic))}
        return replace(self, details={**self.details, **test, "limit": f"chi-squared({degrees})"})

    def _with_labels(self, labels: list[str]) -> Self:
        """Return the estimates of just these names, with NaN for any that they lack."""
        table = self._labelled(self.covariance).reindex(index=labels, columns=labels)
        return replace(self, values=self.values.reindex(labels)).with_covariance(table.to_numpy())

    def pooled_with(self, others: Sequence[Any], panel: Panel) -> Self:
        """Pool these estimates of the panel's first implicate with those of the others.

        An estimate that some implicate lacks is NaN.
        """
        parts: list[Self] = [part._with_labels(self.labels) for part in (self, *others)]
        pooling = Pooling.of(parts)
        has_variance = np.all([part.has_variance for part in parts], axis=0)
        disagreement = pooling.diagnostics(self.labels, has_variance)
        warn(*(diagnostic.message for diagnostic in disagreement))
        by_text = {each.text: each for part in parts for each in part.diagnostics}
        texts = without_repeats([each.text for each in part.diagnostics] for part in parts)
        pooled = replace(
            self,
            values=pd.Series(np.mean([part.point for part in parts], axis=0), self.labels),
            sample=replace(self.sample, panel=panel),
            converged=all(part.converged for part in parts),
            diagnostics=(*(by_text[text] for text in texts), *disagreement),
            warnings=(
                *without_repeats(part.warnings for part in parts),
                *(diagnostic.message for diagnostic in disagreement),
            ),
            tables={k: pooled_table([part.tables[k] for part in parts]) for k in self.tables},
            pooling=pooling,
        ).with_covariance(np.where(has_variance, pooling.covariance, np.nan))
        if not self.tested:
            return pooled
        places = [self.labels.index(name) for name in self.tested]
        return pooled.with_test(pooled.point[places], pooled.covariance[np.ix_(places, places)])

    @property
    def labels(self) -> list[str]:
        return list(self.values.index)

    @property
    def point(self) -> Floats:
        return self.values.to_numpy()

    @property
    def params(self) -> pd.Series:
        return self.series(self.point, "estimate")

    @property
    def identified(self) -> Flags:
        return np.isfinite(self.point)

    @property
    def has_std_error(self) -> Flags:
        return self.has_variance

    @property
    def year_range(self) -> tuple[int, int]:
        return self.years

    @property
    def smallest_count(self) -> int | None:
        return self.fewest_people

    def estimable(self, gradients: Floats) -> Flags:
        """Flag the rows of `gradients` that are finite and use only estimates with a variance."""
        is_usable = np.isfinite(gradients) & (self.has_variance | (gradients == 0))
        return np.asarray(is_usable.all(axis=1))

    def linearised_at_estimate(self, values: Floats, gradients: Floats) -> PointValues:
        """Attach delta-method standard errors to functions of the estimates, NaN where unknown."""
        std_errors = delta_std_errors(np.nan_to_num(gradients), self.covariance)
        is_known = np.isfinite(values) & self.estimable(gradients)
        return PointValues(values, np.where(is_known, std_errors, np.nan), 0.0)

    def tested_values(self, values: Mapping[str, float]) -> tuple[dict[int, float], list[str]]:
        """Return a null hypothesis as values by position, where a family stands for its members."""
        require_type("The restrictions", values, Mapping, "Give values by name, in a dict.")
        by_position: dict[int, float] = {}
        for name, value in values.items():
            require_type(f"The value of {name}", value, numbers.Real, "Give a number.")
            members = [
                i for i, label in enumerate(self.labels) if name in (label, label.partition("[")[0])
            ]
            if not members:
                raise EarndynError(self.unknown_parameter(name))
            by_position |= dict.fromkeys(members, float(value))
        return by_position, []

    def facts(self) -> dict[str, str]:
        """Return the facts at the head of a summary, with the source of the standard errors."""
        convergence = {} if self.converged else {"Converged": "NO"}
        return super().facts() | convergence | {"Standard errors": self.std_error_source}

    def resampled_rows(self, store: Store) -> list[Rows]:
        """Return the panel's rows whose people or clusters a bootstrap replicate draws."""
        return selected_rows(store)

    def refitter(
        self, store: Store, poisson: bool, minima: int, threads: int, executor: Any
    ) -> Job:
        """Return the job that recomputes these statistics on each bootstrap resample of the panel.

        A job is an object that runs replicates by number. This one calls the function `repeat`.
        """
        assert self.repeat is not None and self.sample.panel is not None
        whole_store(self.sample.panel, f"The bootstrap of {self.title_in_text}")
        # Unlike `store`, the user's own panel has no default first stage yet.
        return RepeatingJob(self.repeat, self.labels, store_of(self.sample.panel), poisson)

    def run_identity(self) -> RunIdentity:
        """Return what a bootstrap's checkpoint must match to be resumed with these estimates."""
        return RunIdentity(
            [self.kind, self.labels], [repr(dict(self.settings))], np.zeros(0), self.point
        )

    def saved_state(self) -> Content:
        """Return what a saved file holds of the estimates: values, covariance, sample, tables."""
        return {
            "names": self.labels,
            "point": self.point,
            "covariance": self.covariance,
            "has_variance": self.has_variance,
            "account": self.sample.account,
            "min_count": self.sample.disclosure.min_count,
            "years": self.years,
            "smallest_count": self.fewest_people,
            "settings": dict(self.settings),
            "converged": self.converged,
            "warnings": self.warnings,
            "diagnostics": [(point.text, point.warns) for point in self.diagnostics],
            "tables": {title: _table_to_content(table) for title, table in self.tables.items()},
            "details": dict(self.details),
            **(self.pooling.saved_state() if self.pooling else {}),
        }

    @classmethod
    def restored(cls, content: Content) -> Self:
        """Rebuild the estimates from a saved file's content, without the panel."""
        disclosure = DisclosurePolicy(content["min_count"])
        return cls(
            values=pd.Series(content["point"], content["names"]),
            covariance=content["covariance"],
            has_variance=content["has_variance"],
            sample=ResultSample(read_account(content["account"]), None, disclosure),
            years=tuple(content["years"]),
            fewest_people=content["smallest_count"],
            settings=content["settings"],
            converged=content["converged"],
            warnings=tuple(content["warnings"]),
            diagnostics=tuple(Diagnostic(*row) for row in content["diagnostics"]),
            tables={
                title: _table_from_content(table) for title, table in content["tables"].items()
            },
            details=content["details"],
            pooling=Pooling.restored(content),
        )
