"""Estimates of a model, with their bounds, their confidence set and the decomposition."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypedDict

import numpy as np
import pandas as pd

from earndyn.data.intake.rows import Rows
from earndyn.data.panel import Panel, finished, for_each_implicate, store_of
from earndyn.data.stores.joint import stores_by_outcome
from earndyn.data.stores.store import Store
from earndyn.model.algebra.calendar import (
    FITTED_CALENDAR,
    Calendar,
    FittedCalendar,
    fitted_calendar_of,
)
from earndyn.model.algebra.curves import NOT_NEGATIVE, Quantity
from earndyn.model.algebra.regions import Excess
from earndyn.model.algebra.skewness import meaningless_skewness
from earndyn.model.dated import DatedModel
from earndyn.model.model import Model, with_fitted_calendar
from earndyn.model.specifications import read_model, write_model
from earndyn.moments.cross_section import CrossSection
from earndyn.moments.design import Design
from earndyn.moments.pooled import mean_section
from earndyn.moments.shown_sums import ShownSums, smallest_piece
from earndyn.moments.sums import slot_sums
from earndyn.numerics.distributions import normal_quantile
from earndyn.numerics.estimability import Identification, delta_std_errors
from earndyn.numerics.intervals import UNLIMITED, Band, Limits, PointValues
from earndyn.parameters.space import Space
from earndyn.parameters.starts import MAX_ITERATIONS
from earndyn.results.confidence_set import AcceptedPoint, ConfidenceSet, ParameterProfile
from earndyn.results.decomposition import DecompositionPlan, Measure, chosen_ages, split
from earndyn.results.estimates import WIDENED, Estimates, Linearise, RunIdentity
from earndyn.results.one_step import NewtonStep
from earndyn.results.pooling import Pooling
from earndyn.results.sample import ModelSample
from earndyn.support.archives import Content
from earndyn.support.arrays import Flags, Floats
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.errors import EarndynError, suggestion
from earndyn.support.runtime import thread_count

# Above this inflation of a standard error by the other parameters, normal intervals are often poor.
_WEAK_INFLATION = 30.0
_CALENDAR = ("waves", "births", "has_ages", "entry_age", "order", "fitted_births", "oldest")
_IDENTIFICATION = ("scale", "inverse", "null", "flat")


def _linearising(tape: Quantity, shares: Floats | None) -> Linearise:
    """Return a function that gives derived quantities and their Jacobian, for the delta method.

    It takes a parameter vector. `tape` (a recorded calculation) computes the quantities from the
    parameters, with the cohort weights `shares`.
    """
    evaluator = tape.evaluator(shares)
    return lambda point: (evaluator.linearise(point), evaluator.jacobian())


class ModelSettings(TypedDict, total=False):
    """The settings that code outside an estimator reads. The keys are saved, so they stay."""

    allowed_rules: list[str]
    max_iterations: int
    diagnostics: bool


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelEstimates(Estimates):
    """Estimates of a model that is a sum of components, and so has a decomposition.

    `covariance` has columns also for the parameters at a bound, and is NaN if it is not known.
    An estimator with more to offer overrides a method, so no caller asks which estimator it was.
    """

    space: Space
    working: Floats  # The estimate in the coordinates of the search, in which bounds are a box.
    identification: Identification
    sample: ModelSample
    settings: ModelSettings
    confidence_set: ConfidenceSet = ConfidenceSet()
    advice: tuple[str, ...] = ()  # On better standard errors, for the verdict to show.

    @property
    def allowed_rules(self) -> tuple[str, ...]:
        """The estimated sample rules, such as trimming, that `covariance` allows for."""
        return tuple(self.settings.get("allowed_rules", ()))

    @property
    def max_iterations(self) -> int:
        """The iteration limit that the user set for the fit, which bootstrap replicates keep."""
        return self.settings.get("max_iterations", MAX_ITERATIONS)

    @property
    def refit_iterations(self) -> int:
        """The iteration limit for the refits that a test makes, which is at least the default."""
        return max(self.max_iterations, MAX_ITERATIONS)

    def showing(self, outcome: str) -> Self:
        """Return a copy whose decomposition and figures are of the named outcome."""
        return replace(self, sample=self.sample.showing(outcome))

    @property
    def by_outcome(self) -> dict[str, Self]:
        """A copy of the estimates showing each outcome, by name. It is empty for one outcome."""
        return {name: self.showing(name) for name in self.dated_model.calendar.outcomes}

    @property
    def design(self) -> Design | None:
        """The choice of moments that were fitted, or None for an estimator that chooses none."""
        return None

    @property
    def dated_model(self) -> DatedModel:
        """The model as set up for the sample's waves and cohorts."""
        return self.space.dated_model

    @property
    def point(self) -> Floats:
        return self.space.reported(self.working)

    @property
    def identified(self) -> Flags:
        return self.identification.estimable(np.eye(len(self.working)))

    @property
    def has_std_error(self) -> Flags:
        """Flags for the parameters that are identified, not constant and not at a bound."""
        space = self.space
        is_constant = space.fixed | (space.ties is not None and ~space.ties.weights.any(axis=1))
        return self.identified & ~is_constant & ~space.at_bound(self.working)

    @property
    def labels(self) -> list[str]:
        return self.dated_model.names

    @property
    def display_order(self) -> list[int]:
        return self.dated_model.display_order

    @property
    def is_fixed(self) -> Flags:
        return self.space.fixed

    @property
    def is_at_bound(self) -> Flags:
        return self.space.at_bound(self.working)

    @property
    def is_restricted(self) -> bool:
        return bool(self.space.restrict)

    @property
    def limits(self) -> Floats:
        return self.space.limits

    @property
    def search_point(self) -> Floats:
        """The estimates in the optimiser's own form, which bootstrap replicates also take."""
        return self.working

    @property
    def search_limits(self) -> Floats:
        return np.array([self.space.lower, self.space.upper])

    def reported(self, search_points: Floats) -> Floats:
        """Convert parameter vectors from the optimiser's own form to the values that users see."""
        return self.space.reported(search_points)

    @property
    def year_range(self) -> tuple[int, int]:
        return self.dated_model.calendar.year_range

    @property
    def subtitle(self) -> str:
        return repr(self.model)

    def estimable(self, gradients: Floats) -> Flags:
        return self.identification.estimable(gradients)

    def _is_mixture_summary(self, name: object) -> bool:
        """Return whether `name` is a reported statistic of a mixture, and not a model parameter."""
        return name in self.params.index and name not in self.dated_model.position

    def unknown_parameter(self, name: object) -> str:
        """Return the error message for a name that is no parameter, with a hint on what to use."""
        if self._is_mixture_summary(name):
            return (
                f"{name} is a summary of a mixture, not a parameter of the model. Use its "
                "interval, or work on its column of the posterior's draws."
            )
        hint = suggestion(name, self.params.index)
        if base := self.dated_model.bases.get(str(name)):
            hint = f"By normalisation {base.normalisation}, so use that value in place of the name."
        return f"The model has no parameter {name!r}. {hint}"

    def tested_values(self, values: Mapping[str, float]) -> tuple[dict[int, float], list[str]]:
        """Return a null hypothesis as values by position in `point`, with notes for the user.

        A mixture's summary statistic is refused, as is a null on normalised values alone.
        """
        for name in filter(self._is_mixture_summary, values if isinstance(values, Mapping) else ()):
            raise EarndynError(self.unknown_parameter(name))
        by_position = self.dated_model.by_name(values, "the restrictions")
        if not by_position and (bases := [self.dated_model.bases[name] for name in values]):
            raise EarndynError(
                f"There is nothing to test: {bases[0].normalisation} by normalisation. Test "
                "another member of the family."
            )
        return by_position, self.dated_model.unmet_values(values, "The test")

    @property
    def fitted_calendar(self) -> FittedCalendar:
        """The record of the waves and cohorts to which the model was fitted."""
        ends = self.dated_model.identified_until(self.identified | self.is_fixed)
        record = fitted_calendar_of(self.dated_model.calendar)
        return record | ({"identified_until": ends} if ends else {})

    @property
    def model(self) -> Model:
        """The model, which remembers this fit's waves and cohorts for `simulate`."""
        return with_fitted_calendar(self.dated_model.model, self.fitted_calendar)

    def _estimates(self, values: Floats) -> pd.Series:
        """Label parameter values by name, and attach the fitted calendar to the Series."""
        series = self.series(values, "estimate")
        series.attrs[FITTED_CALENDAR] = self.fitted_calendar
        return series

    @property
    def params(self) -> pd.Series:
        """The estimates by name, with NaN for a parameter that the data do not determine."""
        determined = self.identification.determined(np.eye(len(self.working)))
        return self._estimates(np.where(determined, self.point, np.nan))

    @property
    def all_params(self) -> pd.Series:
        """The estimates by name, with the optimiser's arbitrary values where `params` has NaN."""
        return self._estimates(self.point)

    def parameter_band(self, level: float) -> Band:
        """Return the parameters' confidence intervals, widened to cover what tests do not reject.

        The tests are those of a parameter's profile, which fixes it at a series of values. The
        arrays are in the order of `point`. A fixed parameter's interval is NaN.
        """
        limits = self.limits
        lower, upper, widened = super().parameter_band(level)
        quantile = normal_quantile(level)
        known = ~np.isnan(lower)
        for name, profile in (
            self.confidence_set.profiles.items() if self.confidence_set.accepted_points else ()
        ):
            i = self.dated_model.position[name]
            profiled = profile.interval(quantile, limits[:, i])
            lower[i], upper[i] = min(lower[i], profiled[0]), max(upper[i], profiled[1])
        lower, upper = np.where(known & ~self.space.fixed, [lower, upper], np.nan)
        return Band(lower, upper, widened)

    def _row_notes(self, level: float) -> dict[str, list[str]]:
        """Map each note in `tidy`, such as "at bound", to the parameters that get it."""
        parts = self.dated_model.parts.values()
        return {
            WIDENED: self.names(self.parameter_band(level).widened),
            "no waves at this lag": [name for part in parts for name in part.without_lag],
            "fixed": self.fixed,
            "restricted": self.names(self.space.tied),
            "at bound": self.at_bound,
        } | super()._row_notes(level)

    def quantities(self, tape: Quantity, shares: Floats | None = None) -> tuple[Floats, Floats]:
        """Return functions of the parameters at the estimate, with delta-method standard errors.

        `tape` (a recorded calculation) computes them. Both arrays are NaN where a function is not
        identified. `shares` holds the cohorts' weights, for a tape that averages over cohorts.
        """
        return self.with_std_errors(*_linearising(tape, shares)(self.point))

    def linearised_at_estimate(self, values: Floats, gradients: Floats) -> PointValues:
        """Attach delta-method standard errors to functions, with NaN for what is not identified."""
        finite = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
        gradients = np.where(finite[:, None] & ~self.space.fixed, gradients, 0.0)
        std_errors = delta_std_errors(gradients, self.covariance)
        return PointValues(
            np.where(
                np.isfinite(values) & self.identification.determined(gradients), values, np.nan
            ),
            np.where(finite & self.identification.estimable(gradients), std_errors, np.nan),
            0.0,
        )

    def at_accepted_points(self, linearise: Linearise, quantile: float) -> list[PointValues]:
        """Evaluate functions, with standard errors, at parameter values that are not rejected.

        Intervals are widened to span the results. `quantile` is the normal critical value.
        """
        accepted = []
        for point, deviate, covariance in self.confidence_set.accepted_points:
            if deviate < quantile:
                values, gradients = linearise(point)
                accepted.append(
                    PointValues(values, delta_std_errors(gradients, covariance), deviate)
                )
        return accepted

    def band(
        self,
        tape: Quantity,
        shares: Floats | None = None,
        limits: Limits = UNLIMITED,
        level: float = 0.95,
    ) -> Band:
        """Return confidence intervals for functions of the parameters, such as variances by year.

        `tape` (a recorded calculation) computes them, with the cohort weights `shares`. In a fit
        with bounds, the intervals are cut to `limits`.
        """
        limits = limits if self.space.bounded else UNLIMITED
        return self.band_of(_linearising(tape, shares), limits, level)

    def split_band(self, plan: DecompositionPlan, level: float = 0.95) -> Band:
        """Return confidence intervals for every entry of the decomposition in `plan`."""
        band = self.band(plan.tape, plan.shares, plan.limits, level)
        if plan.limits != NOT_NEGATIVE or not self.space.bounded:
            return band
        # No part of a variance exceeds the whole.
        total = np.tile(band.upper[-len(plan.years) :], len(plan.columns))
        return band._replace(upper=np.where(total < band.upper, total, band.upper))

    def variances_fitted(self) -> pd.DataFrame:
        """Tabulate by year the `fitted` variance, that in the `data`, and the `count` of people."""
        table = self.decomposition()
        section = self.sample.section
        counts = np.where(section.within(self.sample.age_groups), section.count, 0).sum(axis=0)
        return pd.DataFrame(
            {
                "fitted": table["total"],
                "data": table["data"],
                "count": counts[np.searchsorted(section.waves, table.index)],
            }
        )

    def autocovariances_fitted(self) -> pd.DataFrame | None:
        """Tabulate by lag the `fitted` autocovariance, that in the `data`, and its `count`.

        Return None if the estimates hold no sample moments.
        """
        return None

    def cross_covariances_fitted(self) -> dict[str, pd.DataFrame]:
        """Tabulate by lag the fitted and sample covariances with each other outcome, by its name.

        The dict is empty if there is one outcome, or the estimates hold no sample moments.
        """
        return {}

    @property
    def differences(self) -> int:
        """The number of years in the changes that were fitted, or zero for levels."""
        return 0

    def split(
        self, ages: tuple[int, int] | None, changes: int, measure: Measure
    ) -> DecompositionPlan:
        """Set up the decomposition of `measure`, such as the variance, by component and year.

        The plan that is returned can be evaluated at any values of the parameters. It is of levels,
        or of changes over `changes` years. For changes this passes over the panel, if it is at
        hand, to find who is seen in both years.
        """
        sample = self.sample
        section = sample.shown_section
        groups = chosen_ages(ages, sample.age_groups, sample.section.has_ages)
        panel = sample.panel_at_hand if changes else None
        if panel is not None and store_of(panel).differences not in (0, changes):
            panel = None
        if panel is not None:

            def of_changes(each: Panel) -> CrossSection:
                """Return one implicate's cross-section of changes."""
                store, order = finished(each), self.dated_model.calendar.order
                sums, _ = slot_sums(store, order, changes, thread_count(None), None)
                return CrossSection.from_slots(store.grid, sums)

            sections = for_each_implicate(sample.panel or panel, of_changes)
            section = mean_section(sections).each[sample.outcome]
        # Beside the moments of levels, the variance of changes could give away who left or came.
        has_data = not changes or (panel is not None and not sample.disclosure.is_active)
        return split(self.dated_model, section, groups, changes, measure, has_data)

    def withheld(self, ages: tuple[int, int] | None, changes: int, measure: Measure) -> Flags:
        """Flag the entries of a decomposition that are not shown, as their skewness is meaningless.

        For any measure but skewness, return a single False.
        """
        if measure != "skewness":
            return np.array(False)
        plan = self.split(ages, changes, measure)
        variance_plan = self.split(ages, changes, "variance")
        skewness = self.quantities(plan.tape, plan.shares)[0]
        variances = self.quantities(variance_plan.tape, variance_plan.shares)
        return meaningless_skewness(self.dated_model.families, plan.columns, skewness, *variances)

    def decomposition(
        self,
        ages: tuple[int, int] | None = None,
        *,
        changes: int = 0,
        measure: Measure = "variance",
    ) -> pd.DataFrame:
        """Return `measure` by year for each component, their `total` and the `data`."""
        plan = self.split(ages, changes, measure)
        values = self.quantities(plan.tape, plan.shares)[0]
        shown = np.where(self.withheld(ages, changes, measure), np.nan, values)
        return plan.frame(shown).assign(data=plan.data)

    def decomposition_errors(
        self,
        ages: tuple[int, int] | None = None,
        *,
        changes: int = 0,
        measure: Measure = "variance",
    ) -> pd.DataFrame:
        """Return the standard errors of the decomposition, by year and component."""
        plan = self.split(ages, changes, measure)
        std_errors = self.quantities(plan.tape, plan.shares)[1]
        return plan.frame(np.where(self.withheld(ages, changes, measure), np.nan, std_errors))

    @property
    def shown_sums(self) -> ShownSums:
        """The sums over people that this result reveals, for disclosure checks."""
        return self.sample.shown_sums

    @property
    def smallest_count(self) -> int:
        return smallest_piece([self.shown_sums])

    def values_with_intervals(
        self, quantity: Quantity, shares: Floats | None, band: Band, limits: Limits
    ) -> list[Floats]:
        """Return a quantity's values, standard errors, and lower and upper bounds, for a figure.

        `band` holds these estimates' own intervals for the quantity. Only a bootstrap needs
        `limits`.
        """
        return [*self.quantities(quantity, shares), band.lower, band.upper]

    def fitted_cells(self) -> pd.DataFrame | None:
        """Return the table of sample and fitted moments, or None if the estimates hold none."""
        return None

    def simulated_changes(self) -> pd.DataFrame | None:
        """Return the densities of simulated and observed changes in earnings.

        Only semi-nonparametric estimates have them. Any others return None.
        """
        return None

    def identification_table(self) -> pd.DataFrame:
        """Tabulate how far each identified parameter is confounded with others, the worst first.

        `inflation` is a standard error over what it would be were the other parameters known, and
        `weak` flags a large one. `partner` is the parameter whose estimate is most correlated with
        it, and `correlation` says how much.
        """
        estimated = self.identified & self.space.free & ~self.dated_model.hidden
        names = np.array(self.dated_model.names)[estimated]
        inflation, correlation = self.identification.confounding(estimated)
        partner = np.abs(correlation).argmax(axis=1) if estimated.any() else np.zeros(0, dtype=int)
        columns = {
            "inflation": inflation,
            "partner": names[partner],
            "correlation": correlation[np.arange(len(names)), partner],
        }
        table = pd.DataFrame(columns, index=pd.Index(names, name="parameter")).assign(
            weak=inflation > _WEAK_INFLATION
        )
        return table.sort_values("inflation", ascending=False)

    def diagnostic_tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables that help to diagnose the fit, by title."""
        return {"Least well identified parameters": self.identification_table().head(8)}

    def replication_settings(self) -> dict[str, object]:
        """Return the model, the data's description and the options that reproduce this result."""
        settings: dict[str, object] = {"model": repr(self.model), "estimator": self.title.lower()}
        if self.sample.panel is not None:
            store = store_of(self.sample.panel)
            stores = stores_by_outcome(store)
            settings["data"] = store.label
            settings |= {
                f"{name} columns".strip(): str(each.roles) for name, each in stores.items()
            }
        if self.design is not None:
            settings["design"] = repr(self.design)
        if self.sample.disclosure.is_active:
            settings["min_count"] = self.sample.disclosure.minimum
        settings |= {name: value for name, value in self.settings.items() if name != "typical"}
        if self.space.restrict:
            settings["restrict"] = list(self.space.restrict)
        return settings | ({"fix": self.space.fix} if self.fixed else {})

    def estimation_text(self) -> list[str]:
        """Return the paragraphs and equations of a methods section that describe the estimator."""
        raise NotImplementedError

    def inference_text(self) -> list[str]:
        """Return a methods section's paragraphs and equations on standard errors and intervals."""
        raise NotImplementedError

    def json_fields(self) -> dict[str, Any]:
        """Return the fields that `--json` prints for this estimator, beyond the common ones."""
        return {}

    def newton_step(self, point: Floats, places: list[int]) -> NewtonStep:
        """Take one unbounded Newton step from `point`, as if the model were true there.

        Tests compare these one-step estimates, which stay normal even where a variance is estimated
        at its bound of zero. The result holds only the parameters at the positions `places`.
        """
        raise NotImplementedError

    def resampled_rows(self, store: Store) -> list[Rows]:
        """Return the panel's rows, all of whose people or clusters the bootstrap draws from."""
        assert store.whole is not None
        return [store.whole.rows]

    def _run_identity(
        self, name: str, weights: str | None, objective: float, corrected: bool | None = None
    ) -> RunIdentity:
        """Return what a bootstrap checkpoint must match: the model, the data and the estimator.

        `name` names the estimator, `objective` is its value at the estimate, and `corrected` says
        whether the first stage was allowed for.
        """
        section, space = self.sample.section, self.space
        # A region changes what a draw's numbers mean. Version 1 had none but cones.
        regions = [each for each in space.reparameterisations if not isinstance(each, Excess)]
        return RunIdentity(
            model=[
                name, self.labels, self.model.entry_age, space.bounded, space.fix, *space.restrict
            ],
            design=[repr(self.design), weights],
            values=np.stack([section.square, section.weight]),
            objective=objective,
            counts=(section.count, section.waves),
            region=sorted(target for region in regions for target in region.targets) or None,
            corrects_first_stage=corrected,
        )  # fmt: skip

    def saved_state(self) -> Content:
        """Return what a saved file holds of the estimates: model, calendar, point and sample."""
        space = self.space
        return self.sample.saved_state() | {
            "model": write_model(self.model),
            "calendar": {name: getattr(space.dated_model.calendar, name) for name in _CALENDAR},
            "outcomes": space.dated_model.calendar.outcomes,
            "normals": space.dated_model.calendar.normals,
            "names": space.dated_model.names,
            "bounded": space.bounded,
            "fix": space.fix,
            "restrict": space.restrict,
            "ranges_skip_bases": space.ranges_skip_bases,
            "working": self.working,
            "rank": {name: getattr(self.identification, name) for name in _IDENTIFICATION},
            "covariance": self.covariance,
            "settings": dict(self.settings),
            "converged": self.converged,
            "warnings": self.warnings,
            "findings": [(point.text, point.warns) for point in self.diagnostics],
            "advice": self.advice,
            "rivals": self.confidence_set.accepted_points,
            "traces": self.confidence_set.profiles,
            **(self.pooling.saved_state() if self.pooling else {}),
        }

    @classmethod
    def restored(cls, content: Content) -> Self:
        """Rebuild the estimates from a saved file's content."""
        return cls(**cls.restored_fields(content))

    @classmethod
    def restored_fields(cls, content: Content) -> Content:
        """Return the constructor's arguments from a saved file's content, for `restored`."""
        dated_model = DatedModel(
            read_model(content["model"]),
            Calendar(
                **{name: content["calendar"][name] for name in _CALENDAR},
                normals=content.get("normals"),
                outcomes=tuple(content.get("outcomes", ())),
            ),
        )
        if dated_model.names != content["names"]:
            raise ValueError("its parameters do not match its model")
        restrictions = content.get("restrict"), content["ranges_skip_bases"]
        space = Space(dated_model, content["bounded"], content["fix"], *restrictions)
        return {
            "space": space,
            "working": content["working"],
            "identification": Identification(
                **{name: content["rank"][name] for name in _IDENTIFICATION}, ties=space.tie_weights
            ),
            "covariance": content["covariance"],
            "sample": ModelSample.restored(content),
            "settings": content["settings"],
            "converged": content["converged"],
            "warnings": tuple(content["warnings"]),
            "diagnostics": tuple(Diagnostic(*row) for row in content["findings"]),
            "pooling": Pooling.restored(content),
            "advice": tuple(content.get("advice", ())),
            "confidence_set": ConfidenceSet(
                tuple(AcceptedPoint(*row) for row in content["rivals"]),
                {name: ParameterProfile(*row) for name, row in content["traces"].items()},
            ),
        }


def mean_point(parts: Sequence[ModelEstimates]) -> Floats:
    """Return the mean of the implicates' estimates, in the coordinates of the search."""
    space, each = parts[0].space, np.array([part.working for part in parts])
    mean = space.working(np.mean([part.point for part in parts], axis=0))
    # Rounding must not move a parameter off the bound or the fixed value that all of them have.
    return np.where((each == each[0]).all(axis=0), each[0], mean.clip(space.lower, space.upper))


def allowed_for(steps: Sequence[str]) -> list[str]:
    """Return a phrase that says which estimated `steps` the standard errors allow for.

    The phrase comes in a list, which is empty if there are no steps.
    """
    return [f"{' and '.join(steps)} allowed for"] if steps else []
