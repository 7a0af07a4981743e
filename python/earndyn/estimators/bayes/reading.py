"""From a sampler's draws to a posterior: what the data determine, and whether the chains mixed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from earndyn.data.panel import Panel
from earndyn.estimators.bayes.predictive import Histograms
from earndyn.estimators.bayes.shapes import SUMMARIES, Shapes
from earndyn.numerics.estimability import Rank
from earndyn.optimisation.gaussian import Gaussian
from earndyn.optimisation.space import Space
from earndyn.results.posterior import Posterior
from earndyn.solutions.population import Population
from earndyn.solutions.posterior import PosteriorSolution, mixing
from earndyn.support.arrays import Flags, Floats
from earndyn.support.errors import listing
from earndyn.support.findings import Finding
from earndyn.verdicts.cautions import reviewed
from earndyn.verdicts.initial_states import initial_state_findings

_BAD_R_HAT = 1.05


class Aim(NamedTuple):
    r_hat: float
    ess: int

    def missed_by(self, table: pd.DataFrame) -> pd.Index:
        return table.index[(table["r_hat"] > self.r_hat) | (table["ess"] < self.ess)]

    def shortfall(self, table: pd.DataFrame) -> str:
        return (
            f"R-hat reaches {table['r_hat'].max():.3f} (aim for {self.r_hat}) and the effective "
            f"sample size falls to {table['ess'].min():,.0f} (aim for {self.ess})."
        )


# What the sieve must reach for every one of its hundreds of quantities: sampling then adds under a
# tenth of a posterior standard deviation to each mean. The usual aim takes it five times as long.
_ENOUGH = Aim(_BAD_R_HAT, 100)
_FINE_ESS = 400
# The share of the parameters that second moments may leave open without a warning.
_MOST_BY_SHAPE = 0.25
# The sieve waits for the persistent shock's shape only up to so many rows times draws.
_PATIENCE = 1.5e8
# This share of each variance is added to the draws' covariance, so that few draws give an inverse.
_RIDGE = 1e-4


def _more_draws(solution: PosteriorSolution, ess: int) -> str:
    needed = solution.chains.shape[1] * max(ess / solution.diagnostics["ess"].min(), 1.5)
    return f"ask for draws={np.ceil(needed / 500) * 500:.0f}."


@dataclass(frozen=True, eq=False)
class Reading:
    panel: Panel
    gaussian: Gaussian
    space: Space
    settings: dict[str, Any]
    priors: Sequence[object]
    slow: str | None  # The persistent stream, in the sieve. Its shape is by far the slowest to mix.

    @cached_property
    def shapes(self) -> Shapes:
        return Shapes(self.space.bound)

    @property
    def is_sieve(self) -> bool:
        return bool(self.settings["sampler"] == "sieve")

    def has_mixed(self, draws: Floats) -> bool:
        bound = self.space.bound
        moving = np.flatnonzero(~self.space.fixed & ~bound.hidden)
        named = {bound.names[i]: draws[..., i] for i in moving}
        table = mixing(named | self.shapes.summaries(draws, not self.is_sieve))
        if len(self.gaussian.shard.values) * draws.shape[1] > _PATIENCE:
            table = table[~self._is_slow(table)]
        return _ENOUGH.missed_by(table).empty

    def _is_slow(self, table: pd.DataFrame) -> Flags:
        return table.index.isin([f"{self.slow}.{what}" for what in SUMMARIES])

    def _convergence(self, solution: PosteriorSolution) -> tuple[bool, list[Finding]]:
        table = solution.diagnostics.drop(solution.unidentified)
        needed = _ENOUGH if self.is_sieve else Aim(1.01, 100 * len(solution.chains))
        is_slow = self._is_slow(table)
        findings = []
        if len(poor := needed.missed_by(table[~is_slow])):
            text = (
                f"The chains mix poorly for {listing(poor, 5)}: {needed.shortfall(table[~is_slow])}"
            )
            findings.append(Finding(f"{text} Raise thin or draws.", warns=True))
        elif len(needed.missed_by(table[is_slow])):
            text = (
                f"The chains have mixed, but for the shape of {self.slow}, which the data hardly "
                f"determine: {needed.shortfall(table[is_slow])} Before you quote that shape or its "
                f"quantiles, {_more_draws(solution, 2 * needed.ess)}"
            )
            findings.append(Finding(text))
        if solution.unidentified:
            text = (
                f"Not identified: {listing(solution.unidentified, 10)}. Their draws follow the "
                "prior, and their summaries are NaN."
            )
            findings.append(Finding(text))
        return bool((table["r_hat"][~is_slow] <= _BAD_R_HAT).all()), findings

    def _rank(self, draws: Floats, typical: Floats) -> tuple[Rank, list[str]]:
        """What is identified, and what only the shapes and the priors tell apart."""
        gaussian, bound = self.gaussian, self.space.bound
        free = ~self.space.fixed
        gaussian.covariances.linearise(typical)
        information = gaussian.covariances.normal_matrix(gaussian.pair_weights)
        # Second moments do not show these, or show only part of what is known of them.
        beyond = bound.hidden | (self.is_sieve & np.array([k.beyond_second for k in bound.kinds]))
        second = Rank.of(information, free & ~beyond)
        if not self.is_sieve:
            return second, []
        covariance = np.atleast_2d(np.cov(draws[:, free].T))
        ridge = np.diag(_RIDGE * covariance.diagonal() + np.finfo(float).tiny ** 0.5)
        precision = np.zeros(information.shape)
        precision[np.ix_(free, free)] = np.linalg.inv(covariance + ridge)
        if bound.hidden.any():
            lost = ~second.estimable(np.eye(len(free)))
            return Rank.of(precision, free), [bound.names[i] for i in np.flatnonzero(lost)]
        null = np.linalg.qr(second.null / second.scale[:, None])[0]
        kept = np.eye(len(free)) - null @ null.T
        kept[np.abs(kept) < 1e-9] = 0
        return Rank.of(kept @ precision @ kept, free), []

    def posterior(
        self,
        chains: Floats,
        people: pd.DataFrame | None,
        before: list[Finding],
        data_notes: Iterable[str],
    ) -> Posterior:
        bound, space = self.space.bound, self.space
        draws = chains.reshape(-1, chains.shape[-1])
        # The mean or the mode could be a singular point; a draw is not.
        typical = draws[len(draws) // 2]
        rank, by_shape = self._rank(draws, typical)
        population = Population.of_panel(self.panel, self.gaussian)
        check, findings = None, []
        if bound.calendar.normals is not None:
            histograms = Histograms(self.gaussian.shard)
            simulated = histograms.simulated(bound, draws, self.settings["seed"])
            check = histograms.table(simulated, population.min_count or 1)
            findings = histograms.findings(simulated)
        if by_shape:
            text = (
                f"Only the shapes of the shocks and the priors separate {listing(by_shape, 6)}, "
                "which second moments leave open."
            )
            # The last wave's split is always among them. Many more mean too short a panel.
            is_much = len(by_shape) > max(2, _MOST_BY_SHAPE * len(bound.display_order))
            advice = " Use more waves, or a smaller model." * is_much
            findings.append(Finding(text + advice, warns=is_much))
        solution = PosteriorSolution(
            space=Space(bound, False, space.fix),
            working=self.shapes.central(draws),
            rank=rank,
            covariance=np.atleast_2d(np.cov(draws.T)),
            population=population,
            settings=self.settings | {"typical": typical},
            converged=True,
            chains=chains,
            mixtures=self.shapes.summaries(chains, not self.is_sieve),
            priors={
                bound.names[i]: repr(self.priors[i]) for i in np.flatnonzero(~space.fixed).tolist()
            },
            check=check,
            people=people,
        )
        converged, after = self._convergence(solution)
        if (
            self.is_sieve
            and _ENOUGH.ess <= (lowest := solution.diagnostics["ess"].min()) < _FINE_ESS
        ):
            text = (
                f"The effective sample size falls to {lowest:,.0f}, so another seed could move the "
                "ends of some intervals by a quarter of a standard deviation. For a paper, "
                + _more_draws(solution, _FINE_ESS)
            )
            findings.append(Finding(text))
        solution, verdict = reviewed(
            replace(solution, converged=converged),
            before=before,
            after=after,
            checks=[*findings, *initial_state_findings(solution)],
            data_notes=data_notes,
        )
        return Posterior(solution, verdict)
