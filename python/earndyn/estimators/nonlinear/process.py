"""The latent model: quantile functions of a persistent component, its first value and the noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermeder, hermevander

from earndyn import _core
from earndyn.model.process import Discretised, Process, numbers_of_points
from earndyn.numerics.grid_chains import chain_on_grids, independent_chain
from earndyn.numerics.markov_chains import summed
from earndyn.numerics.quadrature import reduced_rule
from earndyn.support.arrays import Floats, Ints
from earndyn.support.errors import EarndynError

TRANSITION, ENTRY, NOISE = range(3)
_LAWS = ("persistent", "initial", "transitory")
_DRAWS_FOR_GRIDS, _RANKS_FOR_CHAINS = 100_000, 2_000


class Basis(NamedTuple):
    """The polynomials and knots of the quantile functions, and the scales of their arguments.

    Without ages, `age_degree` is zero and `ages` counts years from a person's first period.
    """

    knots: int
    degree: int
    age_degree: int
    step: int
    mean: float
    deviation: float
    mean_age: float
    age_deviation: float
    youngest: int
    oldest: int

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of knots, of polynomials in the past value, and of polynomials in age."""
        return self.knots, self.degree + 1, self.age_degree + 1

    def standard_ages(self, ages: Any) -> Floats:
        """Return standardised ages. An age outside the sample's range counts as the nearest."""
        return (np.clip(ages, self.youngest, self.oldest) - self.mean_age) / self.age_deviation

    def shape_of(self, law: int) -> tuple[int, int, int]:
        """Return the shape of a law's coefficients: knots by past terms by age terms."""
        return self.knots, self.degree + 1 if law == TRANSITION else 1, self.age_degree + 1


def knot_ranks(knots: int) -> Floats:
    """Return the ranks of evenly spaced knots, such as 1/12 to 11/12."""
    return np.arange(1, knots + 1) / (knots + 1)


@dataclass(frozen=True, eq=False, repr=False)
class QuantileProcess(Process):
    """A persistent component with any quantile function of its past value, plus noise.

    `values` has each law's coefficients and then its two tails' rates, for standardised earnings.
    A law is one quantile function: of the transition, of the first value, or of the noise.
    """

    basis: Basis
    values: Floats

    @cached_property
    def _names(self) -> list[str]:
        """The parameters' names, whose indices are the knot and the degrees of the polynomials."""
        names = []
        for law, name in enumerate(_LAWS):
            for knot, j, k in np.ndindex(self.basis.shape_of(law)):
                names.append(f"{name}.knot[{knot + 1},{f'{j},' if law == TRANSITION else ''}{k}]")
            names += [f"{name}.lower_rate", f"{name}.upper_rate"]
        return names

    @property
    def params(self) -> pd.Series:
        return pd.Series(self.values, pd.Index(self._names, name="parameter"), name="value")

    @property
    def ages(self) -> tuple[int, int]:
        return self.basis.youngest, self.basis.oldest

    @property
    def has_ages(self) -> bool:
        return self.basis.age_degree > 0

    @property
    def step(self) -> int:
        return self.basis.step

    def _with_values(self, values: Floats) -> Self:
        if any(value <= 0 for name, value in zip(self._names, values) if name.endswith("rate")):
            raise EarndynError("The rate of a tail must be positive. Give a larger value.")
        return replace(self, values=values)

    def __repr__(self) -> str:
        return f"<Quantile process: degree {self.basis.degree}, {self.basis.knots} knots>"

    def quantiles(self, law: int, pasts: Any, ages: Any, ranks: Any) -> Floats:
        """Return a law's quantiles in log points. The three arguments are broadcast together."""
        basis = self.basis
        pasts, ages, ranks = np.broadcast_arrays(
            (pasts - basis.mean) / basis.deviation, basis.standard_ages(ages), ranks
        )
        found = _core.law_quantiles(basis.sizes, self.values, law, pasts, ages, ranks)
        return basis.deviation * found.reshape(ranks.shape) + (law != NOISE) * basis.mean

    def slopes(self, pasts: Floats, ages: Any) -> Floats:
        """Return persistence, the derivative of each knot in the past value, as pasts by knots."""
        basis, shape = self.basis, self.basis.shape_of(TRANSITION)
        standard = (pasts - basis.mean) / basis.deviation
        derivatives = hermeder(self.values[: np.prod(shape)].reshape(shape), axis=1)
        of_age = hermevander(basis.standard_ages(ages + 0 * pasts), basis.age_degree)
        terms = hermevander(standard, basis.degree - 1)[:, :, None] * of_age[:, None]
        slopes = terms.reshape(len(pasts), -1) @ derivatives.reshape(basis.knots, -1).T
        return np.where(np.abs(standard)[:, None] > _core.QUANTILE_BOUND, 1.0, slopes)

    def components(
        self, first_ages: Ints, lengths: Ints, random: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Draw the persistent component and the noise, as people by periods with NaN at the end."""
        persistent, noise = np.full((2, len(lengths), lengths.max()), np.nan)
        for period in range(lengths.max()):
            present = np.flatnonzero(lengths > period)
            ages = first_ages[present] + period * self.step
            ranks = random.uniform(1e-12, 1, (2, len(present)))
            law, pasts = (TRANSITION, persistent[present, period - 1]) if period else (ENTRY, 0.0)
            persistent[present, period] = self.quantiles(law, pasts, ages, ranks[0])
            noise[present, period] = self.quantiles(NOISE, 0.0, ages, ranks[1])
        return persistent, noise

    def drawn(self, first_ages: Ints, lengths: Ints, random: np.random.Generator) -> Floats:
        return np.add(*self.components(first_ages, lengths, random))

    def discretised(self, ages: Ints, states: Any) -> Discretised:
        sizes = numbers_of_points(states, {"persistent": 25, "transitory": 3})
        people = np.ones(_DRAWS_FOR_GRIDS, dtype=int)
        draws = self.components(ages[0] * people, len(ages) * people, np.random.default_rng(1))[0]
        ranks = (np.arange(_RANKS_FOR_CHAINS) + 0.5) / _RANKS_FOR_CHAINS
        equal = np.full(len(ranks), 1 / len(ranks))

        def moves(position: int, points: Floats) -> Floats:
            return self.quantiles(TRANSITION, points[:, None], ages[position + 1], ranks)

        noise = [
            reduced_rule(sizes["transitory"], self.quantiles(NOISE, 0.0, age, ranks), equal)
            for age in ages
        ]
        persistent = chain_on_grids(list(draws.T), sizes["persistent"], moves, equal)
        chain, notes = summed([persistent, independent_chain(noise)]), []
        if self.has_ages and (ages[0] < self.ages[0] or ages[-1] > self.ages[1]):
            notes = ["Ages outside the sample's, {} to {}, follow the nearest.".format(*self.ages)]
        if self.step > 1:
            notes.append(f"One period is {self.step} years, and income is that of one year.")
        return Discretised(chain, np.ones(len(chain.first), dtype=bool), sizes, notes)
