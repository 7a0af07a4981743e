"""The draws of a bootstrap, and the standard errors, intervals and bias that follow from them."""

from dataclasses import dataclass
from typing import ClassVar, Literal, NotRequired, Self, TypedDict, get_args

import numpy as np
import pandas as pd

from earndyn.bootstrapping import methods
from earndyn.data.panel import first_implicate, whole_store
from earndyn.data.resampling import draw_people
from earndyn.moments.estimated_rules.terms import IMPUTING, TRIMMING
from earndyn.numerics.distributions import normal_quantile
from earndyn.numerics.intervals import Band, Limits
from earndyn.results.estimates import WIDENED, Estimates
from earndyn.results.job import CONVERGED, FAILURES
from earndyn.results.model_estimates import ModelEstimates
from earndyn.support.archives import Content
from earndyn.support.arrays import Flags, Floats, Ints
from earndyn.support.errors import EarndynError, require_choice, require_whole

_SAVED = ("seed", "reps", "numbers", "points", "settings")
# What the setting "tails" says of imputed top codes.
REFITTED, HELD = "refitted", "held in some replicates"
# A replicate has diverged if it is _FAR analytic standard errors from the estimate. That matters
# once the bootstrap's standard error is _INFLATED times the fit's.
_FAR = 10.0
_INFLATED = 3.0


IntervalMethod = Literal["centred", "percentile", "normal"]
Resampling = Literal["multinomial", "poisson"]


class BootstrapSettings(TypedDict):
    """How the replicates were drawn. The keys are saved, so they stay."""

    resample: Resampling | Literal["stratified"]
    minima: int
    units: Literal["people", "clusters"]
    tails: NotRequired[str]  # REFITTED or HELD, if top codes were imputed.


def summarised(
    estimate: Floats,
    draws: Floats,
    known: Flags,
    level: float,
    method: IntervalMethod,
    band: Band,
    limits: Limits,
) -> dict[str, Floats]:
    """Return the estimate, standard error, interval and bias of each column of `draws`.

    `draws` is replicates by quantities. All but the estimate are NaN for a quantity that `known`
    does not flag, and `limits` is the quantities' range. Replicates stay near the estimate's
    minimum, so where the fit's own `band` spans distant points, the interval spans `band` too.
    """
    require_choice("method", method, get_args(IntervalMethod))
    quantile = normal_quantile(level)
    if len(draws) < 2:
        draws = np.zeros((2, len(estimate)))
        known = np.zeros(len(estimate), dtype=bool)
    with np.errstate(invalid="ignore"):
        std_errors, bias = draws.std(axis=0, ddof=1), draws.mean(axis=0) - estimate
        lower, median, upper = np.quantile(draws, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
        stretched = band.widened
        if method == "centred":
            # Draws that pile up on a bound understate how far the truth may be.
            stretched = stretched | (lower <= limits[0]) | (upper >= limits[1])
            # A replicate repeats the first stage's shrinkage, and its ties move the trimming
            # thresholds. Both shift all draws alike, and say nothing of the estimate's spread.
            lower, upper = np.clip(estimate + (np.array([lower, upper]) - median), *limits)
    if method == "normal":
        lower, upper = np.clip(
            [estimate - quantile * std_errors, estimate + quantile * std_errors], *limits
        )
    lower = np.where(stretched, np.fmin(lower, band.lower), lower)
    upper = np.where(stretched, np.fmax(upper, band.upper), upper)
    columns = {"std_error": std_errors, "lower": lower, "upper": upper, "bias": bias}
    return {"estimate": estimate} | {
        name: np.where(known, values, np.nan) for name, values in columns.items()
    }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Replicates:
    """The replicates of a bootstrap, with the estimates that were bootstrapped.

    `numbers`, `points` (the parameter vectors) and `statuses` have a row for each replicate that
    was run. Failed replicates are rows of NaN in `draws`, and `failures` says why each failed.
    """

    estimates: Estimates
    seed: int
    reps: int
    numbers: Ints
    points: Floats
    statuses: Ints
    settings: BootstrapSettings

    kind: ClassVar[str] = "bootstrap"
    interval_source: ClassVar[str] = "bootstrap "

    @property
    def interrupted(self) -> bool:
        """Whether the run stopped before all `reps` replicates were done."""
        return len(self.numbers) < self.reps

    @property
    def failures(self) -> dict[int, str]:
        """The reason why each failed replicate failed, by its number."""
        return {
            int(number): FAILURES[code]
            for number, code in zip(self.numbers, self.statuses)
            if code != CONVERGED
        }

    @property
    def draws(self) -> pd.DataFrame:
        """The table of replicates by parameters, with NaN for what failed or is not determined."""
        fit = self.estimates
        points = np.where(self.statuses[:, None] == CONVERGED, self.points, np.nan)[
            :, fit.display_order
        ]
        points[:, fit.params.isna().to_numpy()] = np.nan
        return pd.DataFrame(
            points, index=pd.Index(self.numbers, name="replicate"), columns=fit.params.index
        )

    def _parameter_statistics(
        self, level: float, method: IntervalMethod, band: Band
    ) -> dict[str, Floats]:
        """Return each parameter's estimate, bootstrap standard error, interval and bias.

        The arrays are in the order of `estimates.point`. `band` holds the fit's own intervals.
        """
        fit = self.estimates
        estimate, draws = fit.params[fit.labels].to_numpy(), self.points[self.statuses == CONVERGED]
        known = fit.identified & ~fit.is_fixed
        band = band._replace(widened=band.widened | fit.has_short_replicates)
        if not np.isnan(draws).any():
            return summarised(estimate, draws, known, level, method, band, fit.limits)
        # A statistic may lack a value in some replicates, which costs the others no draws.
        each = [
            summarised(
                estimate[[i]],
                draws[~np.isnan(draws[:, i])][:, [i]],
                known[[i]],
                level,
                method,
                Band(*(row[[i]] for row in band)),
                fit.limits[:, [i]],
            )
            for i in range(len(estimate))
        ]
        return {name: np.concatenate([columns[name] for columns in each]) for name in each[0]}

    def parameter_band(self, level: float) -> Band:
        """Return the centred percentile intervals, in the order of `estimates.point`."""
        band = self.estimates.parameter_band(level)
        columns = self._parameter_statistics(level, "centred", band)
        return band._replace(lower=columns["lower"], upper=columns["upper"])

    def tidy(self, *, level: float = 0.95, method: IntervalMethod = "centred") -> pd.DataFrame:
        """Return the table of estimates, bootstrap standard errors, intervals, biases and notes."""
        fit = self.estimates
        columns = self._parameter_statistics(level, method, fit.parameter_band(level))
        table = pd.DataFrame(columns).iloc[fit.display_order].set_axis(fit.params.index)
        notes = fit.tidy(level=level)["note"]
        has_diverged = notes.index.isin(fit.names(self.far_draws().sum(axis=0) > 0))
        return table.assign(note=notes.mask(has_diverged & (notes == ""), WIDENED))

    def far_draws(self) -> Flags:
        """Flag the draws that diverged so far from the estimate as to spoil a standard error.

        The array is converged replicates by parameters.
        """
        fit, points = self.estimates, self.points[self.statuses == CONVERGED]
        if len(points) < 2:
            return np.zeros(points.shape, dtype=bool)
        lower, upper, _ = fit.parameter_band(0.95)
        analytic = np.sqrt(fit.covariance.diagonal().clip(0))
        # A widened interval has said already that the estimate may be somewhat further off.
        std_errors = np.clip((upper - lower) / (2 * 1.96), analytic, _INFLATED * analytic)
        with np.errstate(all="ignore"):
            is_inflated = pd.DataFrame(points).std().to_numpy() > _INFLATED * std_errors
            return is_inflated & (np.abs(points - fit.point) > _FAR * analytic)

    @property
    def params(self) -> pd.Series:
        """The original estimates by name."""
        return self.estimates.params

    @property
    def std_errors(self) -> pd.Series:
        """The standard deviation of each parameter's draws, by name."""
        return self.tidy()["std_error"]

    @property
    def bias(self) -> pd.Series:
        """The mean of each parameter's draws less its estimate, by name."""
        return self.tidy()["bias"]

    def frequencies(self, replicate: int) -> pd.Series:
        """Return how many times each person was drawn in the numbered replicate, by id."""
        panel = self.estimates.sample.panel
        if panel is None:
            raise EarndynError(
                "A saved bootstrap holds no people. Run the bootstrap again from the panel, with "
                "the same seed."
            )
        store = whole_store(first_implicate(panel), "frequencies")
        rows = self.estimates.resampled_rows(store)
        poisson = self.settings["resample"] == "poisson"
        drawn = draw_people(
            rows, store.strata, self.seed, require_whole("replicate", replicate), poisson
        )
        ids = pd.Index(np.concatenate([outcome.records.ids for outcome in rows]), name="id")
        times = pd.Series(np.concatenate(drawn).astype(int), index=ids, name="frequency")
        return times[~ids.duplicated()].sort_index()

    @property
    def allowed_rules(self) -> tuple[str, ...]:
        """The names of the estimated sample rules that every replicate estimates again."""
        return (IMPUTING, TRIMMING) if self.settings.get("tails") == REFITTED else (TRIMMING,)

    def facts(self) -> dict[str, str]:
        """Return the fit's summary lines, with the bootstrap as the source of standard errors."""
        good = int((self.statuses == CONVERGED).sum())
        return self.estimates.facts() | {
            "Standard errors": (
                f"bootstrap, {good:,} replicate{'' if good == 1 else 's'} of "
                f"{self.settings['units']}"
                f"{' within strata' if self.settings['resample'] == 'stratified' else ''}"
            )
        }

    @property
    def title(self) -> str:
        """The heading of the bootstrap's summary."""
        return f"{self.estimates.title}, bootstrapped"

    def inference_text(self) -> list[str]:
        """Describe the resampling, the standard errors and the intervals, for a methods section."""
        assert isinstance(self.estimates, ModelEstimates)
        counts = len(self.numbers), int((self.statuses == CONVERGED).sum())
        units, resample = self.settings["units"], self.settings["resample"]
        return methods.inference_text(self.estimates, *counts, units, resample)

    def closing_notes(self) -> list[str]:
        """Return the paragraph that ends a summary, on how the intervals were made."""
        short = (
            "They also cover the fit's own intervals, because each replicate is a short search "
            "that stays near the estimate. For that reason the standard errors may be too small. "
        )
        return [
            "Intervals are percentiles of the draws, centred on the estimate. "
            f"{short * self.estimates.has_short_replicates}The seed is {self.seed}."
        ]

    def saved_state(self) -> Content:
        """Return the content of a saved file. The keys are the file format: never rename one."""
        state = {name: getattr(self, name) for name in _SAVED} | {
            "settings": dict(self.settings),
            "outcomes": self.statuses,
        }
        return {saved_key(self.estimates.kind): self.estimates.saved_state(), **state}

    @classmethod
    def restored(cls, estimates: Estimates, content: Content) -> Self:
        """Rebuild the replicates from `saved_state`, given the estimates that were saved there."""
        saved = {name: content[name] for name in _SAVED}
        return cls(estimates=estimates, statuses=content["outcomes"], **saved)


def saved_key(kind: str) -> str:
    """Return the key under which a saved bootstrap holds the estimates of that kind."""
    return kind.replace(" ", "_")
