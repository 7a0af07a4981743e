"""The draws of a bootstrap, and the errors, intervals and bias that follow from them."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from earndyn._errors import EarndynError, require_choice, require_whole
from earndyn._types import Flags, Floats, Ints
from earndyn.data.panel import in_memory
from earndyn.estimation.estimates import Estimates
from earndyn.estimation.summary import render_summary, summary_html
from earndyn.inference.distributions import normal_quantile
from earndyn.model.curves import Quantity
from earndyn.resampling.jobs import OUTCOMES
from earndyn.resampling.units import Units


def _summarised(
    estimate: Floats, draws: Floats, known: Flags, level: float, method: str
) -> dict[str, Floats]:
    require_choice("method", method, ["percentile", "normal"])
    reach = normal_quantile(level)
    if len(draws) < 2:
        draws, known = np.zeros((2, len(estimate))), np.zeros(len(estimate), dtype=bool)
    with np.errstate(invalid="ignore"):
        errors = draws.std(axis=0, ddof=1)
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    if method == "normal":
        lower, upper = estimate - reach * errors, estimate + reach * errors
    columns = {
        "std_error": errors,
        "lower": lower,
        "upper": upper,
        "bias": draws.mean(axis=0) - estimate,
    }
    return {"estimate": estimate} | {
        name: np.where(known, values, np.nan) for name, values in columns.items()
    }


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """Failed replicates are rows of NaN in `draws`, and `failures` says why each failed."""

    fit: Estimates
    seed: int
    reps: int
    _numbers: Ints
    _points: Floats
    _outcomes: Ints
    _settings: Mapping[str, Any]

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C stopped the run before all `reps` were done."""
        return len(self._numbers) < self.reps

    @property
    def failures(self) -> dict[int, str]:
        return {
            int(number): OUTCOMES[code]
            for number, code in zip(self._numbers, self._outcomes)
            if code
        }

    @property
    def warnings(self) -> tuple[str, ...]:
        notes = []
        if self.interrupted:
            notes.append(
                f"The bootstrap was interrupted after {len(self._numbers):,} of {self.reps:,} "
                "replicates. With checkpoint=, the same call resumes it."
            )
        if reasons := Counter(self.failures.values()):
            why = "; ".join(f"in {count:,}, {reason}" for reason, count in reasons.items())
            notes.append(
                f"{reasons.total():,} of {len(self._numbers):,} replicates failed ({why}). Errors "
                "and intervals use the others, and may be too narrow."
            )
        return tuple(notes)

    @property
    def draws(self) -> pd.DataFrame:
        fit = self.fit
        points = np.where(self._outcomes[:, None] == 0, self._points, np.nan)[
            :, fit._bound.display_order
        ]
        points[:, fit.params.isna().to_numpy()] = np.nan
        return pd.DataFrame(
            points, index=pd.Index(self._numbers, name="replicate"), columns=fit.params.index
        )

    def tidy(self, *, level: float = 0.95, method: str = "percentile") -> pd.DataFrame:
        """A row for each parameter. `method` is "percentile" or "normal"."""
        fit, order = self.fit, self.fit._bound.display_order
        known = (fit._identified & ~fit._space.fixed)[order]
        columns = _summarised(
            fit.params.to_numpy(), self._points[self._outcomes == 0][:, order], known, level, method
        )
        return pd.DataFrame(columns, index=fit.params.index).assign(note=fit.tidy()["note"])

    @property
    def params(self) -> pd.Series:
        return self.fit.params

    @property
    def std_errors(self) -> pd.Series:
        return self.tidy()["std_error"]

    @property
    def bias(self) -> pd.Series:
        """The mean of the draws, less the estimate."""
        return self.tidy()["bias"]

    def conf_int(self, *, level: float = 0.95, method: str = "percentile") -> pd.DataFrame:
        return self.tidy(level=level, method=method)[["lower", "upper"]]

    def _quantities(
        self, tape: Quantity, shares: Floats | None, level: float = 0.95, method: str = "percentile"
    ) -> dict[str, Floats]:
        evaluator, fit = tape.evaluator(shares), self.fit
        estimate = fit._quantities(tape, shares)[0]
        evaluator.linearise(fit._point)
        known = fit._rank.estimable(
            np.nan_to_num(evaluator.jacobian()) * ~fit._space.fixed
        ) & ~np.isnan(estimate)
        draws = np.array([evaluator.values(point) for point in self._points[self._outcomes == 0]])
        return _summarised(estimate, draws, known, level, method)

    def decomposition(
        self,
        ages: tuple[int, int] | None = None,
        *,
        changes: int = 0,
        measure: str = "variance",
        level: float = 0.95,
        method: str = "percentile",
    ) -> pd.DataFrame:
        """The fit's decomposition with errors, intervals and bias, by component and year.

        Every replicate is evaluated at the sample's own age mix.
        """
        plan = self.fit._split(ages, changes, measure)
        index = pd.MultiIndex.from_product([plan.columns, plan.years], names=["component", "year"])
        return pd.DataFrame(self._quantities(plan.tape, plan.shares, level, method), index=index)

    def decomposition_errors(
        self, ages: tuple[int, int] | None = None, *, changes: int = 0, measure: str = "variance"
    ) -> pd.DataFrame:
        """In the shape of the fit's own."""
        plan = self.fit._split(ages, changes, measure)
        return plan.frame(self._quantities(plan.tape, plan.shares)["std_error"])

    def frequencies(self, replicate: int) -> pd.Series:
        """How often each person, by id, was drawn in a replicate."""
        panel = self.fit._population.panel
        if panel is None:
            raise EarndynError(
                "A saved bootstrap holds no people. Run it again from the panel, with the same "
                "seed."
            )
        rows = in_memory(panel, "frequencies").rows
        drawn = Units.of(rows).draw(
            self.seed,
            require_whole("replicate", replicate),
            self._settings["resample"] == "poisson",
        )
        return pd.Series(
            drawn.astype(int), index=pd.Index(rows.records.ids, name="id"), name="frequency"
        ).sort_index()

    def _facts(self) -> dict[str, str]:
        good = int((self._outcomes == 0).sum())
        return self.fit._facts() | {
            "Standard errors": f"bootstrap, {good:,} replicates of {self._settings['units']}"
        }

    def summary(self) -> str:
        minima = self._settings["minima"]
        origin = (
            "the estimate, so it stays in that local minimum"
            if minima == 1
            else f"the {minima} lowest minima, and keeps the best"
        )
        remark = (
            f"Intervals are percentiles. The seed is {self.seed}. Each replicate starts from "
            f"{origin}."
        )
        notes, table = (*self.warnings, *self.fit.warnings), self.tidy().drop(columns="bias")
        return render_summary(
            f"{self.fit._method}, bootstrapped",
            repr(self.fit.model),
            self._facts(),
            notes,
            table,
            [remark],
        )

    def __repr__(self) -> str:
        return f"<Bootstrap: {len(self._numbers):,} replicates, {len(self.failures):,} failed>"

    def _repr_html_(self) -> str:
        return summary_html(
            f"{self.fit._method}, bootstrapped",
            self._facts(),
            (*self.warnings, *self.fit.warnings),
            self.tidy(),
        )
