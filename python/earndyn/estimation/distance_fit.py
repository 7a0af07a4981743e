"""The result of a minimum-distance fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from earndyn._errors import EarndynError, require_choice
from earndyn._runtime import serial_blas, thread_count
from earndyn._types import Floats
from earndyn.estimation.estimates import Estimates
from earndyn.estimation.objective import Linearisation, Minimum, Objective
from earndyn.estimation.profiles import profile_ends
from earndyn.inference.distributions import normal_quantile
from earndyn.inference.estimability import Rank
from earndyn.moments.design import Design
from earndyn.moments.sample import SampleMoments

# With more, each profile step is a long pass over the data, and the usual interval is good.
_MOST_PEOPLE_TO_PROFILE = 100_000


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimates):
    """Minimum-distance estimates with sandwich standard errors."""

    objective: float
    _moments: SampleMoments
    _fitted: Floats
    _weights: Floats
    _minima: tuple[tuple[Minimum, int], ...]

    _method = "Minimum distance"

    @property
    def design(self) -> Design:
        return self._moments.design

    @property
    def n_moments(self) -> int:
        return len(self._fitted)

    @property
    def moments(self) -> pd.DataFrame:
        return self._moments.table.assign(fitted=self._fitted)

    @property
    def minima(self) -> pd.DataFrame:
        """The local minima met, the reported one first.

        `starts` counts the starts that ended at each. A component's column is the most that its
        variance differs there from the reported decomposition, in any identified year.
        """
        plan = self._split(None, 0, "variance")
        reported, evaluator = (
            self._quantities(plan.tape, plan.shares)[0],
            plan.tape.evaluator(plan.shares),
        )
        rows = []
        for minimum, starts in self._minima:
            moved = plan.frame(
                np.abs(evaluator.values(self._space.reported(minimum.working)) - reported)
            )
            rows.append(
                {
                    "objective": minimum.objective,
                    "starts": starts,
                    "converged": minimum.converged,
                    **moved.max(),
                }
            )
        return pd.DataFrame(rows).drop(columns="total")

    def _linearised(self, point: Floats | None = None) -> Linearisation:
        mix = self._moments._mix
        return Linearisation(
            self._bound.moment_tape(mix),
            mix.share,
            self._point if point is None else point,
            self._weights,
        )

    def _objective(self) -> Objective:
        moments = self._moments
        return Objective.of(
            self._space, moments._mix, moments._sample, self._weights, thread_count(None)
        )

    def profile_interval(self, parameter: str, *, level: float = 0.95) -> tuple[float, float]:
        """The values of `parameter` that `compare` would not reject, were it fixed at them.

        Unlike `conf_int` this need not be symmetric, and it covers better where a standard error
        moves with its estimate, as that of rho does. An end that is never reached is infinite.
        """
        require_choice("parameter", parameter, self._bound.names)
        position = self._bound.position[parameter]
        if not self._has_error[position] or np.isnan(self._covariance[position, position]):
            raise EarndynError(
                f"{parameter} has no standard error in this fit, and so no interval. Choose "
                "another."
            )
        if any(floor.target == position for floor in self._space.floors):
            raise EarndynError(
                f"The bound on {parameter} depends on other parameters. Fit with bounded=False to "
                "profile it."
            )
        moments, mix = self._moments, self._moments._mix
        tape = self._bound.moment_tape(mix)

        def rise(working: Floats) -> float:
            near = Linearisation(tape, mix.share, self._space.reported(working), self._weights)
            inverse = Rank.of(np.nan_to_num(near.information), ~self._space.fixed).inverse
            influence = near.weighted_jacobian @ inverse[:, [position]]
            variance = moments._variance_of(influence, near.fitted)
            return (
                float(variance[0, 0] / inverse[position, position])
                if variance is not None and variance[0, 0] > 0
                else np.inf
            )

        error = np.sqrt(self._covariance[position, position])
        with serial_blas():
            return profile_ends(
                self._objective(),
                self._working,
                self.objective,
                position,
                error,
                rise,
                normal_quantile(level),
            )

    def _facts(self) -> dict[str, str]:
        moments = self._moments
        errors = [
            "sandwich",
            *["clustered"] * moments._clustered,
            *["first stage allowed for"] * moments._corrected,
        ]
        return super()._facts() | {
            "Moments": f"{self.n_moments:,}",
            "Free parameters": f"{(~self._space.fixed).sum():,}",
            "Weights": self._settings["weights"],
            "Objective": f"{self.objective:.6g}",
            "Converged": "yes" if self.converged else "NO",
            "Standard errors": ", ".join(errors),
        }

    def _remarks(self) -> list[str]:
        lopsided = np.array([kind.lopsided for kind in self._bound.kinds]) & (
            self._covariance.diagonal() > 0
        )
        intervals = [
            "The interval for {} above is symmetric, and can cover too seldom. Its 95% profile "
            "interval is [{:.4f}, {:.4f}].".format(name, *self.profile_interval(name))
            for name in self._names(lopsided & self._has_error & self.converged)
            if self.n_people <= _MOST_PEOPLE_TO_PROFILE
        ]
        return intervals + self._search_remarks()

    def _search_remarks(self) -> list[str]:
        total = sum(starts for _, starts in self._minima)
        if len(self._minima) == 1:
            return [f"All {total} starts reached this minimum."] if total > 1 else []
        others = self.minima.iloc[1:]
        heights = ", ".join(
            f"{row.objective:.6g}{'' if row.converged else ' (still moving)'}"
            for row in others[:8].itertuples()
        )
        near = others[others["objective"] <= 1.1 * self.objective].iloc[:, 3:].max().dropna()
        moves = ", ".join(f"{move:.3f} ({name})" for name, move in near.items())
        return [
            (
                f"{self._minima[0][1]} of {total} starts reached this minimum. Other local minima: "
                f"{heights}. "
            )
            + (
                f"Across those within 10% of it, the decomposition moves by up to {moves}. "
                if moves
                else ""
            )
            + "See `minima`."
        ]
