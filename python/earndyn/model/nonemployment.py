"""The process of Guvenen, Karahan, Ozkan and Song (2021), with mixtures and nonemployment."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from earndyn import _core
from earndyn.model.process import Discretised, Process, numbers_of_points
from earndyn.numerics.grid_chains import chain_on_grids, shared_by_points
from earndyn.numerics.markov_chains import Chain, require_room, summed
from earndyn.numerics.quadrature import Rule, gamma_rule, reduced_rule
from earndyn.support.arrays import Floats, Ints
from earndyn.support.errors import EarndynError

SHOCKS = ("persistent", "transitory")
MIXTURE = ("prob", "mean", "sd_1", "sd_2")
LOGIT = ("constant", "age", "persistent", "interaction")
_YEARS_OF_WORK = 36
_CAP = 20_000.0  # In thousands of dollars.
_PEOPLE_AT_A_TIME, _DRAWS_FOR_GRIDS, _POINTS_A_NORMAL = 20_000, 200_000, 400
_LEAST_INCOME = 1e-6  # The share of earnings that is left in the chain's state of nonemployment.
_POSSIBLE = {"sd": (0, np.inf), "prob": (0, 1), "corr": (-1, 1), "rate": (0, np.inf)}


class Draws(NamedTuple):
    """The random numbers behind some people's lives, as `_core.simulate_earnings` takes them."""

    traits: Floats
    yearly: Floats

    @classmethod
    def of(cls, people: int, n_ages: int, random: np.random.Generator) -> "Draws":
        """Draw them in single precision, which halves the memory that a simulation reads."""
        yearly = np.empty((n_ages, 6, people), np.float32)
        for of_age in yearly:
            for kind in (0, 2):
                random.standard_normal(dtype=np.float32, out=of_age[kind])
                random.random(dtype=np.float32, out=of_age[kind + 1])
            uniform = random.random(people, np.float32).clip(2**-25)
            of_age[4] = np.log(uniform / (1 - uniform))
            random.standard_exponential(dtype=np.float32, out=of_age[5])
        return cls(random.standard_normal((3, people), np.float32), yearly)


@dataclass(frozen=True, eq=False, repr=False)
class NonemploymentProcess(Process):
    """Earnings in levels, which `presets.gkos` states in full.

    A part that is switched off has no parameters in `values`.
    """

    values: Mapping[str, float]
    entry_age: int = 25
    is_capped: bool = True

    in_levels: ClassVar[bool] = True

    @property
    def params(self) -> pd.Series:
        return pd.Series(dict(self.values), name="value", dtype=float).rename_axis("parameter")

    @property
    def ages(self) -> tuple[int, int]:
        return self.entry_age, self.entry_age + _YEARS_OF_WORK - 1

    @property
    def has_nonemployment(self) -> bool:
        """Whether people can lose some or all of a year's earnings."""
        return "nonemployment.rate" in self.values

    def _with_values(self, values: Floats) -> Self:
        for name, value in zip(self.values, values):
            lowest, highest = _POSSIBLE.get(name.partition(".")[2].partition("_")[0], (-1e6, 1e6))
            if not lowest <= value <= highest or (name.endswith("prob") and value == 1):
                raise EarndynError(f"{name} cannot be {value:g}. Give it a possible value.")
        return replace(self, values=dict(zip(self.values, map(float, values))))

    def __repr__(self) -> str:
        return f"Process of earnings from age {self.entry_age}\n{self.params.to_string()}"

    @property
    def _cap(self) -> float:
        """The highest earnings. A large constant shows smaller units, and so raises the cap."""
        return (
            _CAP * np.exp(np.clip(self.values["profile.constant"] - 3, 0, 60))
            if self.is_capped
            else 1e30
        )

    def _shock(self, name: str) -> list[float]:
        """Return a shock's probability, mean and two deviations. A normal is a trivial mixture."""
        if (deviation := self.values.get(f"{name}.sd")) is not None:
            return [0.0, 0.0, deviation, deviation]
        return [self.values[f"{name}.{what}"] for what in MIXTURE]

    def fill(self, draws: Draws, earnings: Floats) -> None:
        """Write the earnings that follow from the draws, as ages by people in single precision."""
        get = self.values.get
        profile = ("constant", "linear", "quadratic", "sd_level", "sd_slope", "corr")
        logit = [get(f"nonemployment.{what}", -1e6 * (what == "constant")) for what in LOGIT]
        parameters = [
            *(get(f"profile.{what}", 0.0) for what in profile),
            *(self.values[f"persistent.{what}"] for what in ("rho", "sd_initial")),
            *(value for name in SHOCKS for value in self._shock(name)),
            *(get("nonemployment.rate", 0.0), *logit, self._cap),
        ]
        _core.simulate_earnings(parameters, *draws, earnings)

    def require_entered(self, youngest: int) -> None:
        """Refuse an age before the entry age."""
        if youngest < self.entry_age:
            raise EarndynError(
                f"This process starts at age {self.entry_age}, and age {youngest} is asked for. "
                "Use later ages, or give presets.gkos another entry_age."
            )

    def drawn(self, first_ages: Ints, lengths: Ints, random: np.random.Generator) -> Floats:
        self.require_entered(first_ages.min())
        first, parts = first_ages - self.entry_age, []
        n_ages = int((first + lengths).max())
        for some in np.array_split(first, len(first) // _PEOPLE_AT_A_TIME + 1):
            earnings = np.empty((n_ages, len(some)), np.float32)
            self.fill(Draws.of(len(some), n_ages, random), earnings)
            places = np.minimum(some[:, None] + np.arange(lengths.max()), n_ages - 1)
            parts.append(np.take_along_axis(earnings.T, places, axis=1))
        return np.concatenate(parts, dtype=float)

    def employed_and_logs(
        self, ages: Ints, people: int, random: np.random.Generator
    ) -> tuple[Floats, Floats]:
        # In a chain, whoever loses part of a year is in the state of nonemployment.
        whole_years = replace(
            self, values={**self.values, "nonemployment.rate": 0.0}, is_capped=False
        )
        earnings = whole_years.drawn(np.full(people, ages[0]), np.full(people, len(ages)), random)
        return (earnings > 0).astype(float), np.log(np.where(earnings > 0, earnings, 1))

    def _shock_points(self, name: str) -> Rule:
        """Return many values of a shock, and their probabilities."""
        from scipy.special import ndtri

        share, mean, *deviations = self._shock(name)
        scores = ndtri((np.arange(_POINTS_A_NORMAL) + 0.5) / _POINTS_A_NORMAL)
        means = np.array([mean, -share * mean / (1 - share)])
        values = means[:, None] + np.outer(deviations, scores / scores.std())
        return values.ravel(), np.repeat([share, 1 - share], len(scores)) / len(scores)

    def _chances_of_loss(self, t: float, points: Floats, shares: Floats, draws: Floats) -> Floats:
        """Return the chance of nonemployment at each point of the persistent component's grid.

        The chance changes quickly between points. So each point takes the mean over the draws near
        it, and the logits are then shifted to get the overall rate.
        """
        from scipy.optimize import brentq
        from scipy.special import expit, logit

        a, b, c, d = (self.values[f"nonemployment.{what}"] for what in LOGIT)
        chances = expit(a + b * t + (c + d * t) * draws)
        losses, everyone = (shared_by_points(draws[None], w, points)[0] for w in (chances, 1.0))
        means = np.append(losses / everyone.clip(1e-300), [chances.mean()]).clip(1e-12, 1 - 1e-12)
        index, rate = logit(means[:-1]), means[-1]
        return expit(index + brentq(lambda shift: shares @ expit(index + shift) - rate, -60, 60))

    def _persistent_chain(self, ages: Ints, size: int) -> tuple[Chain, list[Floats]]:
        """Return the chain of the persistent component, and the draws of it at each age."""
        rho, (shocks, weights) = self.values["persistent.rho"], self._shock_points("persistent")
        random = np.random.default_rng(1)
        draws = [self.values["persistent.sd_initial"] * random.standard_normal(_DRAWS_FOR_GRIDS)]
        evenly = np.searchsorted(
            np.cumsum(weights), (np.arange(len(draws[0])) + 0.5) / len(draws[0])
        )
        for _ in range(self.entry_age, ages[-1] + 1):
            draws.append(rho * draws[-1] + random.permutation(shocks[evenly]))
        draws = draws[-len(ages) :]
        return chain_on_grids(draws, size, lambda _, z: rho * z[:, None] + shocks, weights), draws

    def discretised(self, ages: Ints, states: Any) -> Discretised:
        self.require_entered(ages[0])
        get, t = self.values.get, (ages - self.entry_age + 1) / 10
        usual = {"level": 3, "slope": 2, "persistent": 27, "transitory": 3}
        if not (slope := get("profile.sd_slope", 0.0)):
            usual = {"level": 3, "persistent": 41, "transitory": 3}
        sizes, correlation = numbers_of_points(states, usual), get("profile.corr", 0.0)
        effects = {
            "level": self.values["profile.sd_level"] + t * slope * correlation,
            "slope": t * slope * np.sqrt(1 - correlation**2),
        }
        traits = []
        for name in (name for name in effects if name in sizes):
            points, shares = gamma_rule(sizes[name])
            stays = np.tile(np.eye(len(points)), (len(ages) - 1, 1, 1))
            traits.append(Chain(np.outer(effects[name], points), shares, stays))
        persistent, draws = self._persistent_chain(ages, sizes["persistent"])
        # An outcome is a transitory shock, or else nonemployment, whose chance follows the state.
        outcomes, shares = reduced_rule(sizes["transitory"], *self._shock_points("transitory"))
        chances = np.broadcast_to(shares, (*persistent.values.shape, len(shares)))
        employed, notes = np.ones(len(outcomes), dtype=bool), []
        if self.has_nonemployment:
            by_age = zip(t, persistent.values, persistent.distribution, draws)
            loss = np.array([self._chances_of_loss(*each) for each in by_age])[..., None]
            rate = max(self.values["nonemployment.rate"], 2 * _LEAST_INCOME)
            left = 1 + np.expm1(-rate) / rate
            chances = np.concatenate([chances * (1 - loss), loss], axis=2)
            outcomes, employed = np.append(outcomes, [np.log(left)]), np.append(employed, [False])
            notes = [
                f"The last transitory state is nonemployment, in which {100 * left:.2g}% of "
                "earnings are left. Variances are among the employed."
            ]
        sizes["transitory"], size = len(outcomes), chances[0].size
        require_room(len(ages), size)
        moves = (persistent.transitions[..., None] * chances[1:, None]).repeat(
            len(outcomes), axis=1
        )
        together = Chain(
            (persistent.values[..., None] + outcomes).reshape(len(ages), size),
            (persistent.first[:, None] * chances[0]).ravel(),
            moves.reshape(-1, size, size),
        )
        chain = summed([*traits, together])
        profile = np.polyval(
            [self.values[f"profile.{k}"] for k in ("quadratic", "linear", "constant")], t
        )
        return Discretised(chain, np.resize(employed, len(chain.first)), sizes, notes, profile)


# Each of the paper's models: the profile, the persistent component, the transitory shock and any
# nonemployment, in the order of the names in `published`.
_PUBLISHED: dict[int, tuple[tuple[float, ...], ...]] = {
    1: ((0.740, 0.337, 0.070, 1.182), (1.005, 0.343, 0.134), (0.696,), ()),
    2: (
        (2.569, 0.766, -0.152, 0.655), (0.967, 0.563, 0.197), (0.163,),
        (0.030, -3.036, -0.917, -5.397, -4.442),
    ),
    3: (
        (2.547, -0.144, -0.059, 0.273), (1.010, 0.213, 0.050, -1.0, 1.421, 0.010),
        (0.118, -0.826, 1.549, 0.020), (),
    ),
    5: (
        (2.746, 0.624, -0.167, 0.472), (0.991, 0.450, 0.176, -0.524, 0.113, 0.046),
        (0.044, 0.134, 0.762, 0.055), (0.016, -2.495, -1.037, -5.051, -1.087),
    ),
    6: (
        (2.5809, 0.8115, -0.1851, 0.2998, 0.1963, 0.7677),
        (0.9592, 0.7136, 0.4066, -0.0852, 0.3639, 0.0689), (0.1299, 0.2711, 0.2845, 0.0365),
        (0.000266, -3.3529, -0.8595, -5.0341, -2.8952),
    ),
}  # fmt: skip
VERSIONS = tuple(_PUBLISHED)


def published(
    version: int, growth: bool | None, mixtures: bool | None, nonemployment: bool | None
) -> dict[str, float]:
    """Return a published model's values by name, with any parts switched on or off.

    A part that is switched on has the benchmark's values. A mixture that is switched off becomes
    the normal with its variance.
    """
    profile, persistent, transitory, losses = _PUBLISHED[version]
    benchmark, shocks = _PUBLISHED[6], [persistent[2:], transitory]
    if growth is not None:
        profile = profile[:4] + (benchmark[0][4:] if growth else ())
    if nonemployment is not None:
        losses = (losses or benchmark[3]) if nonemployment else ()
    if mixtures and len(transitory) == 1:
        shocks = [benchmark[1][2:], benchmark[2]]
    if mixtures is False and len(transitory) > 1:
        shocks = [
            ((p * mean**2 / (1 - p) + p * first**2 + (1 - p) * second**2) ** 0.5,)
            for p, mean, first, second in shocks
        ]
    of_shock = MIXTURE if len(shocks[0]) > 1 else ("sd",)
    parts = {
        "profile": zip(
            ("constant", "linear", "quadratic", "sd_level", "sd_slope", "corr"), profile
        ),
        "persistent": zip(("rho", "sd_initial", *of_shock), persistent[:2] + shocks[0]),
        "transitory": zip(of_shock, shocks[1]),
        "nonemployment": zip(("rate", *LOGIT), losses),
    }
    return {f"{part}.{what}": value for part, pairs in parts.items() for what, value in pairs}
