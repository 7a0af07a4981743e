"""Minimum-distance estimates, and the tables, tests and saved state computed from them."""

from dataclasses import dataclass
from typing import Any, NotRequired

import numpy as np
import pandas as pd

from earndyn.data.stores.store import Store
from earndyn.estimators.distance import methods
from earndyn.estimators.distance.intervals.moment_covariance import MomentCovariance
from earndyn.estimators.distance.intervals.profile_search import ProfileSearch
from earndyn.estimators.distance.misspecification import centre_under_misfit, inverse_hessian
from earndyn.estimators.distance.objective import Linearisation, Minimum, Objective
from earndyn.estimators.distance.replicates import DistanceJob, DistanceProblem
from earndyn.estimators.distance.search import search
from earndyn.model.model import column_names
from earndyn.moments.design import Design
from earndyn.moments.moments import Moments
from earndyn.moments.saving import read_moments, write_moments
from earndyn.moments.shown_sums import ShownSums
from earndyn.numerics import dense
from earndyn.numerics.distributions import normal_quantile
from earndyn.parameters.starts import start_points, variance_scale
from earndyn.results.confidence_set import ParameterProfile
from earndyn.results.estimates import RunIdentity
from earndyn.results.job import Job
from earndyn.results.model_estimates import ModelEstimates, ModelSettings, allowed_for
from earndyn.results.one_step import NewtonStep, OneStep
from earndyn.support.archives import Content
from earndyn.support.arrays import Floats, Ints
from earndyn.support.blas import serial_blas
from earndyn.support.errors import EarndynError, require_choice
from earndyn.support.runtime import thread_count


class DistanceSettings(ModelSettings):
    """How a minimum-distance fit was made."""

    weights: str
    bounded: bool
    starts: int
    optimizer: str
    seed: int
    iterations: int
    cov_type: NotRequired[str]  # Files of version 1 and 2 lack it.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DistanceEstimates(ModelEstimates):
    """Minimum-distance estimates with sandwich standard errors.

    `fitted` holds the model's moment for each cell, and `weights` is W, as a diagonal or a full
    matrix. `minima` pairs each local minimum with the number of starts that reached it, and has the
    estimate first.
    """

    settings: DistanceSettings
    objective: float
    moments: Moments
    fitted: Floats
    weights: Floats
    minima: tuple[tuple[Minimum, int], ...]
    # The estimate behind normal-theory weights, from which a replicate's first step starts.
    first_step: Floats | None = None

    kind = "fit"
    title = "Minimum distance"

    @property
    def design(self) -> Design:
        """The design that defines the fitted cells."""
        return self.moments.design

    @property
    def allowed_rules(self) -> tuple[str, ...]:
        """The estimated sample rules, such as trimming, that the standard errors allow for."""
        return self.moments.allowed_rules

    @property
    def n_moments(self) -> int:
        """The number of moments that were fitted."""
        return len(self.fitted)

    @property
    def moment_table(self) -> pd.DataFrame:
        """The table of sample moments, with the model's moments in the column `fitted`."""
        return self.moments.table.assign(fitted=self.fitted)

    @property
    def minima_table(self) -> pd.DataFrame:
        """A table of the local minima, with how far each moves the variance decomposition."""
        plan = self.split(None, 0, "variance")
        reported = self.quantities(plan.tape, plan.shares)[0]
        evaluator = plan.tape.evaluator(plan.shares)
        rows = []
        for minimum, starts in self.minima:
            moved = plan.frame(
                np.abs(evaluator.values(self.space.reported(minimum.working)) - reported)
            )
            rows.append([minimum.objective, starts, minimum.converged, *moved.max().iloc[:-1]])
        leading = ["objective", "starts", "converged"]
        return pd.DataFrame(rows, columns=[*leading, *column_names(plan.columns[:-1], leading)])

    def linearised(self, point: Floats | None = None) -> Linearisation:
        """Return the model's moments and Jacobian at `point`, by default the estimates."""
        mix = self.moments.mix
        return Linearisation(
            self.dated_model.moment_tape(mix),
            mix.share,
            self.point if point is None else point,
            self.weights,
        )

    def objective_function(self, constrained: int | None = None) -> Objective:
        """Rebuild the objective that this fit minimised.

        `constrained` is the position of a parameter that constrained refits will fix.
        """
        moments = self.moments
        return Objective.of(
            self.space, moments.mix, moments.sample, self.weights, thread_count(None), constrained
        )

    def profile_interval(self, parameter: str, *, level: float = 0.95) -> tuple[float, float]:
        """Return the range of one parameter's values that its profile does not reject."""
        require_choice("parameter", parameter, self.dated_model.names)
        position = self.dated_model.position[parameter]
        quantile = normal_quantile(level)
        if not self.has_std_error[position] or np.isnan(self.covariance[position, position]):
            raise EarndynError(
                f"{parameter} has no standard error in this fit, and so no interval. Choose "
                "another parameter."
            )
        if self.space.reparameterised[position]:
            raise EarndynError(
                f"{parameter} or its bounds depend on other parameters, so it cannot be fixed on "
                "its own. Use conf_int, or fit with fix= and use compare."
            )
        profile = self.confidence_set.profiles.get(parameter) or self._compute_profile(
            position, quantile
        )
        return profile.interval(quantile, self.space.limits[:, position])

    def _compute_profile(self, position: int, quantile: float) -> ParameterProfile:
        """Refit with the parameter at `position` fixed at a range of values, and test each value.

        The z-statistics give its confidence interval. Extra refits are made where z crosses
        `quantile`, to sharpen the interval's ends.
        """
        if not self.moments.has_moment_covariance:
            raise EarndynError(
                f"A profile of {self.dated_model.names[position]} needs the panel, and this fit "
                "was saved or its register's files have gone. Fit from the panel, or use conf_int."
            )
        with serial_blas():
            objective = self.objective_function(constrained=position)
            profile_search = ProfileSearch(
                objective,
                objective.program.tape(),
                MomentCovariance(self.moments, self.weights, self.fitted),
                self.minima[0][0],
                self.identification.inverse,
                self.covariance,
            )
            profiler = profile_search.profiler([position])
            profiler.walk()
            profiler.refine(quantile)
        return profiler.profile(position)

    def variances_fitted(self) -> pd.DataFrame:
        """Return fitted and sample variances by year, of changes if the design has changes."""
        moments = self.moments
        mix = self.moments.mix
        if moments.design.by == "age" and not mix.differences:
            return super().variances_fitted()
        cells = mix.variance_cells[mix.is_of(self.sample.outcome)[mix.variance_cells]]
        return self._average_moments(cells, mix.years[0, mix.start[cells]])

    def autocovariances_fitted(self) -> pd.DataFrame:
        """Return fitted and sample autocovariances, averaged over the cells at each lag."""
        mix = self.moments.mix
        cells = np.flatnonzero((mix.order == 2) & mix.is_of(self.sample.outcome))
        later, earlier, _ = mix.years[:, mix.start[cells]]
        table = self._average_moments(cells, later - earlier)
        return table.assign(count=table["count"].clip(upper=self.n_people or None))

    def cross_covariances_fitted(self) -> dict[str, pd.DataFrame]:
        """Return fitted and sample covariances with each other outcome, by that outcome's lead."""
        mix, shown = self.moments.mix, self.sample.outcome
        later, earlier = mix.cell_outcomes
        lag = np.subtract(*mix.years[:2, mix.start[:-1]]) * np.where(earlier == shown, 1, -1)
        is_cross = (later == shown) != (earlier == shown)
        cells = {
            name: np.flatnonzero(is_cross & (later + earlier - shown == other))
            for other, name in enumerate(self.dated_model.calendar.outcomes)
        }
        return {
            name: self._average_moments(pair_cells, lag[pair_cells])
            for name, pair_cells in cells.items()
            if len(pair_cells)
        }

    def _average_moments(self, cells: Ints, labels: Ints) -> pd.DataFrame:
        """Average fitted and sample moments over the `cells` that share a label, such as a year.

        The averages use count weights, and the column `count` sums the cells' people.
        """
        moments = self.moments
        index, group = np.unique(labels, return_inverse=True)
        weight = moments.weight[cells] / np.bincount(group, moments.weight[cells])[group]
        columns = {
            "fitted": np.bincount(group, weight * self.fitted[cells]),
            "data": np.bincount(group, weight * moments.sample[cells]),
            "count": np.bincount(group, moments.count[cells]),
        }
        return pd.DataFrame(columns, index=index)

    @property
    def differences(self) -> int:
        """The number of years in the changes that were fitted, or zero for levels."""
        return self.design.differences

    @property
    def allows_for_misfit(self) -> bool:
        """Whether the fit was made with cov_type="misspecified"."""
        return self.settings.get("cov_type") == "misspecified"

    def misspecified_influence(self) -> tuple[Floats, Floats]:
        """Return W G inverse(H), which maps sample moments to estimates under misspecification.

        That matrix is moments by parameters. W holds the weights, G is the moments' Jacobian, and H
        is half the objective's Hessian, including the moments' second derivatives. The second
        result holds the values at which each person's moment contributions are centred.
        """
        bread = inverse_hessian(self.objective_function(), self.working, self.identification)
        centre = centre_under_misfit(self.moments, self.settings["weights"], self.fitted)
        return self.linearised().weighted_jacobian @ bread, centre

    def facts(self) -> dict[str, str]:
        """Return the summary's header: sample, weights, objective and kind of standard error."""
        moments = self.moments
        steps = [*self.allowed_rules, *(["first stage"] if moments.corrected else [])]
        std_error_notes = [
            "sandwich for a model that misfits" if self.allows_for_misfit else "sandwich",
            *moments.sampling.std_error_notes,
            *allowed_for(steps),
        ]
        sample = super().facts()
        if moments.published is not None:
            sample = {"Largest cell": f"{moments.count.max():,}"} if moments.has_counts else {}
        return sample | {
            "Moments": f"{self.n_moments:,}",
            "Free parameters": f"{self.space.free.sum():,}",
            "Weights": self.settings["weights"],
            "Objective": f"{self.objective:.6g}",
            "Converged": "yes" if self.converged else "NO",
            "Standard errors": ", ".join(std_error_notes)
            if np.isfinite(self.covariance).any()
            else "none",
        }

    def closing_notes(self) -> list[str]:
        """Return the summary's last notes, on profile intervals and on the local minima."""
        intervals = [
            "The profile interval of {} is [{:.4f}, {:.4f}]. Quote the table's interval, which "
            "contains both this one and the usual one from the standard error.".format(
                name, *self.profile_interval(name)
            )
            for name in self.confidence_set.profiles
            if self.has_std_error[self.dated_model.position[name]]
        ]
        if self.moments.published and self.moments.published.by_age:
            intervals.append("The moments are by age, so each year in the results is an age.")
        return intervals + self._search_notes()

    def _search_notes(self) -> list[str]:
        """Return a note on how many starts reached the estimate, and where the others ended."""
        total = sum(starts for _, starts in self.minima)
        if len(self.minima) == 1:
            return [f"All {total} starts reached this minimum."] if total > 1 else []
        others = self.minima_table.iloc[1:]
        objectives = ", ".join(
            f"{row.objective:.6g}{'' if row.converged else ' (not converged)'}"
            for row in others[:8].itertuples()
        )
        largest_moves = (
            others[others["objective"] <= 1.1 * self.objective].iloc[:, 3:].max().dropna()
        )
        moves = ", ".join(f"{move:.3f} ({name})" for name, move in largest_moves.items())
        return [
            (
                f"{self.minima[0][1]} of {total} starts reached this minimum. The objective at "
                f"other local minima: {objectives}. "
            )
            + (
                "Across the minima within 10% of the estimate's objective, the decomposition moves "
                f"by up to {moves}. "
                if moves
                else ""
            )
            + "See `minima`."
        ]

    def fitted_cells(self) -> pd.DataFrame:
        """Return the table of sample and fitted moments."""
        return self.moment_table

    def worst_cells(self, n: int) -> pd.DataFrame:
        """Return the `n` cells that add most to the objective, with their gaps and z-statistics.

        Shares of the objective use only the diagonal of the weight matrix.
        """
        moments = self.moments
        gap = moments.sample - self.fitted
        share = gap**2 * (self.weights if self.weights.ndim == 1 else self.weights.diagonal())
        with serial_blas(), np.errstate(all="ignore"):
            z = gap / np.sqrt(moments.variances()) if moments.has_variances else np.nan
            table = self.moment_table.assign(gap=gap, z=z, share=share / share.sum())
        return table.nlargest(n, "share")

    def diagnostic_tables(self) -> dict[str, pd.DataFrame]:
        """Return tables of local minima, worst-fitting cells and identification, by title."""
        tables = {"Local minima": self.minima_table, "Worst-fitting cells": self.worst_cells(8)}
        return tables | super().diagnostic_tables()

    def estimation_text(self) -> list[str]:
        """Describe the moments, the weights and the search, for a methods section."""
        starts = self.settings["starts"], self.minima[0][1]
        return methods.estimation_text(self, self.moments, self.settings["weights"], *starts)

    def inference_text(self) -> list[str]:
        """Describe the sandwich standard errors and the intervals, for a methods section."""
        has_covariance = bool(np.isfinite(self.covariance).any())
        return methods.inference_text(self, self.moments, has_covariance, self.allows_for_misfit)

    def json_fields(self) -> dict[str, Any]:
        """Return the fit's extra fields for JSON: the objective and the number of moments."""
        return {"objective": self.objective, "n_moments": self.n_moments}

    @property
    def n_minima(self) -> int:
        """The number of distinct local minima that the starting points reached."""
        return len(self.minima)

    def run_identity(self) -> RunIdentity:
        """Return what a bootstrap's checkpoint must match to be resumed for this fit."""
        weights = self.settings["weights"]
        # Only these weights depend on whether the first stage is allowed for.
        corrected = self.moments.corrected and weights in ("diagonal", "optimal")
        return self._run_identity("Fit", weights, self.objective, corrected)

    def _constrained_refit(self, places: list[int], values: Floats) -> Floats | None:
        """Return the parameters fitted again with those at `places` fixed at `values`.

        Returns None if the values cannot be fixed, or the search does not converge.
        """
        space, moments, names = self.space, self.moments, self.dated_model.names
        fixed_values = {names[i]: float(value) for i, value in zip(places, values)}
        try:
            constrained_space = space.also_fixing(fixed_values)
            start_values = {names[i]: self.point[i] for i in np.flatnonzero(constrained_space.free)}
            start = start_points(constrained_space, variance_scale(moments), start_values, 0)
        except EarndynError:
            return None
        objective = Objective.of(constrained_space, moments.mix, moments.sample, self.weights, 1)
        best = search(objective, start, "auto", self.refit_iterations, staged=False)[0]
        return constrained_space.reported(best.working) if best.converged else None

    def one_step(self, places: list[int], null: Floats | None, by_unit: bool) -> OneStep:
        """Return one-step estimates of the parameters at `places`, for a test between groups.

        The Gauss-Newton step ignores bounds, and starts from a refit with those parameters fixed at
        `null`. If there is no such refit, it starts from the estimates. Under
        cov_type="misspecified" no step is taken. `by_unit` adds the influence function of each
        person or cluster.
        """
        moments = self.moments
        if self.allows_for_misfit:  # The step from a point on the null assumes a right model.
            step = super().one_step(places, None, by_unit)
            if not by_unit:
                return step
            columns, centre = self.misspecified_influence()
            return step._replace(
                influence=moments.labelled_contributions(columns[:, places], centre)
            )
        point = (
            self._constrained_refit(places, null)
            if null is not None and moments.has_moment_covariance
            else None
        )
        linearisation = self.linearised(point)
        identification = (
            self.identification
            if point is None
            else self.space.identification(np.nan_to_num(linearisation.information))
        )
        if point is not None and not identification.estimable(np.eye(len(point))[places]).all():
            return self.one_step(places, None, by_unit)
        columns = linearisation.weighted_jacobian @ identification.inverse[:, places]
        step = super().one_step(places, None, by_unit)
        if point is not None:
            covariance = moments.variance_of(columns, linearisation.fitted)
            assert covariance is not None
            step = OneStep(point[places], covariance, is_on_null=True)
        moves = point is not None or self.at_bound
        return step._replace(
            values=step.values
            + (columns.T @ (moments.sample - linearisation.fitted) if moves else 0),
            influence=moments.labelled_contributions(columns, linearisation.fitted)
            if by_unit
            else None,
        )

    def newton_step(self, point: Floats, places: list[int]) -> NewtonStep:
        """Take an unbounded Gauss-Newton step from `point`, for the parameters at `places`."""
        linearisation = self.linearised(point)
        bread = self.space.identification(np.nan_to_num(linearisation.information)).inverse
        columns = linearisation.weighted_jacobian @ bread[:, places]
        return NewtonStep(
            point[places] + columns.T @ (self.moments.sample - linearisation.fitted),
            self.moments.labelled_contributions(columns, linearisation.fitted),
        )

    def refitter(
        self, store: Store, poisson: bool, minima: int, threads: int, executor: Any
    ) -> Job:
        """Return the job that refits each bootstrap sample, starting from up to `minima` minima."""
        best, *others = (minimum for minimum, _ in self.minima)
        starts = [best.working, *(other.working for other in others if other.converged)]
        problem = DistanceProblem(
            space=self.space,
            moments=self.moments,
            weighting=self.settings["weights"],
            weights=self.weights,
            starts=np.array(starts[:minima]),
            first_step=self.first_step,
            max_iterations=self.max_iterations,
            needed=np.flatnonzero(self.space.free & self.identified).astype(np.int32),
        )
        return DistanceJob(problem, store, poisson, executor if store.whole is None else None)

    @property
    def shown_sums(self) -> ShownSums:
        """The sums over people that this result reveals, for disclosure checks."""
        return self.moments.shown_sums

    @property
    def smallest_count(self) -> int:
        """The fewest people behind any sum that the result would reveal."""
        return self.moments.smallest_count(self.settings["weights"] == "optimal")

    def _saved_weights(self) -> Floats:
        """Return the weight matrix in a form that may be saved under the disclosure rules.

        Optimal weights are the inverse of the moment covariance, so they would reveal the parts of
        it that a minimum count withholds. They are rebuilt from the protected covariance.
        """
        if self.settings["weights"] != "optimal" or not self.moments.disclosure.is_active:
            return self.weights
        covariance = dense.inverse_from(dense.cholesky(self.weights))
        if not self.moments.has_moment_covariance and self.moments.source is not None:
            return np.diag(1 / covariance.diagonal())  # The register's files have gone.
        if (protected := self.moments.protected(covariance)) is covariance:
            return self.weights
        values, vectors = dense.eigh(protected)
        return dense.product(vectors / np.abs(values), vectors.T)

    def saved_state(self) -> Content:
        """Return what a saved file holds of the fit, including its moments, weights and minima."""
        return super().saved_state() | {
            "objective": self.objective,
            "moments": write_moments(self.moments),
            "fitted": self.fitted,
            "weights": self._saved_weights(),
            "minima": [[*minimum, starts] for minimum, starts in self.minima],
        }

    @classmethod
    def restored_fields(cls, content: Content) -> Content:
        """Return the constructor's arguments for the fit, from a saved file's content."""
        return super().restored_fields(content) | {
            "objective": content["objective"],
            "moments": read_moments(content["moments"]),
            "fitted": content["fitted"],
            "weights": content["weights"],
            "minima": tuple((Minimum(*row[:4]), row[4]) for row in content["minima"]),
        }
