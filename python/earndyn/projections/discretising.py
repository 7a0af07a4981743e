"""Turning a component's draws and their effects into a Markov chain with the same covariances.

A run of yearly shocks e is summarised by one AR(1) with variance one::

    A[s] = r[s] * A[s-1] + c[s] * e[s],    r[s]^2 + c[s]^2 = 1

Its coefficients are chosen so that A[s] holds all that matters, q or more years later, of the
shocks up to year s. The last q shocks follow from the last q + 1 values of A. So the component is a
weighted sum of those values, and Rouwenhorst's chain for A gives it exactly the right covariances.
An AR(1), a random walk and white noise have q = 0, and an ARMA(1, q) has its own q. For any other
process, q is raised until the error is negligible.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from earndyn.model.dated import evaluate
from earndyn.model.parts.sources import Kind, Source, View
from earndyn.numerics.markov_chains import Chain, binomial, mixed, rouwenhorst, summed, with_memory
from earndyn.numerics.quadrature import Rule, gamma_rule, mixture_rule
from earndyn.projections.life import Life
from earndyn.support.arrays import Floats, Ints

FEW_STATES = 3  # For a fixed trait or a transitory shock.
_LONGEST_MEMORY = 6
_RUNS = 27  # A process with memory gets at most about this many states, if it can have two points.
_NEGLIGIBLE = 1e-3  # An error in a covariance, as a share of the largest variance.
_LEAST_NEWS = 0.05  # The least c from which a shock is recovered, since that divides by c.
_MOST_SKEW = 8.0
_PERSISTENT = 0.5


class _Summary(NamedTuple):
    """The coefficients r and c by year, the weights as ages by lags, and the covariances' error."""

    kept: Floats
    news: Floats
    weights: Floats
    error: float


def _summary(effects: Floats, memory: int) -> _Summary:
    """Summarise shocks whose `effects` are ages by years, and end with the last age's year."""
    n_ages, n_years = effects.shape
    before = n_years - n_ages
    kept, news, later_effects = np.zeros(n_years), np.ones(n_years), np.zeros(effects.shape)
    for year in range(n_years):
        later = slice(max(year + memory - before, 0), None)
        both = np.column_stack([later_effects[later, year - 1] * (year > 0), effects[later, year]])
        if both[:, 0].any():
            direction = np.linalg.eigh(both.T @ both)[1][:, -1]
            kept[year], news[year] = direction * (-1 if direction[0] < 0 else 1)
        if memory and abs(news[year]) < _LEAST_NEWS and effects[:, year].any():
            kept[year], news[year] = (
                np.sqrt(1 - _LEAST_NEWS**2),
                np.copysign(_LEAST_NEWS, news[year]),
            )
        later_effects[later, year] = both @ [kept[year], news[year]]
    ages, years = np.arange(n_ages), np.arange(before, n_years)
    weights = np.zeros((n_ages, memory + 1))
    weights[:, memory] = later_effects[ages, years - memory]
    for lag in range(memory):
        recovered = effects[ages, years - lag] / np.where(news == 0, 1, news)[years - lag]
        weights[:, lag] += recovered
        weights[:, lag + 1] -= recovered * kept[years - lag]
    on_shocks = np.diag(news)
    for year in range(1, n_years):
        on_shocks[year] += kept[year] * on_shocks[year - 1]
    implied = sum(weights[:, [lag]] * on_shocks[years - lag] for lag in range(memory + 1))
    right = effects @ effects.T
    error = np.abs(implied @ np.transpose(implied) - right).max() / right.max()
    return _Summary(kept, news, weights, error)


def _rule(source: Source, size: int, skew: float) -> Rule:
    """Return points and probabilities for one standardised draw of a source."""
    if source.mixture is not None:
        return mixture_rule(size, source.mixture)
    return gamma_rule(size, float(np.clip(skew, -_MOST_SKEW, _MOST_SKEW)))


def _standard_chain(source: Source, summary: _Summary, skews: Floats, size: int) -> Chain:
    """Return the chain of the summary A in every year, given the shocks' skewness."""
    kept, news = summary.kept, summary.news
    if not kept.any():
        points, shares = map(np.array, zip(*(_rule(source, size, skew) for skew in skews)))
        return Chain(points, shares[0], np.repeat(shares[1:, None], size, axis=1))
    skew, odds = 0.0, [0.0]
    for r, c, own in zip(kept, news, skews):
        skew = r**3 * skew + c**3 * own
        wanted = -2 * np.arcsinh(np.clip(skew * np.sqrt(size - 1), -_MOST_SKEW, _MOST_SKEW) / 2)
        # Two-state chains can be this correlated only if their log odds differ by no more.
        room = -2 * np.log(min(r, 1.0)) if r > 0 else np.inf
        odds.append(np.clip(wanted, odds[-1] - room, odds[-1] + room))
    high = 1 / (1 + np.exp(-np.array(odds[1:])))[:, None]
    points = (np.arange(size) - (size - 1) * high) / np.sqrt((size - 1) * high * (1 - high))
    moves = [rouwenhorst(size, *row) for row in zip(kept[1:], high[:-1, 0], high[1:, 0])]
    return Chain(points, binomial(size - 1, high[0, 0]), np.array(moves))


def _source_chain(
    source: Source, rows: Ints, after: int, states: int, exactly: int | None
) -> Chain:
    """Return a source's chain in the waves `rows`, which end `after` years before its draws do."""
    effects = source.effects[rows]
    if source.is_trait:
        points, shares = _rule(source, exactly or min(states, FEW_STATES), source.skews[0])
        return Chain(effects * points, shares, np.tile(np.eye(len(points)), (len(rows) - 1, 1, 1)))
    used = effects.shape[1] - after
    padding = max(len(rows) + _LONGEST_MEMORY - used, 0)
    effects = np.pad(effects[:, :used], [(0, 0), (padding, 0)])
    summaries = []
    for memory in range(min(_LONGEST_MEMORY, len(rows) - 1) + 1):
        summaries.append(_summary(effects, memory))
        if summaries[-1].error < _NEGLIGIBLE:
            break
    memory, summary = min(enumerate(summaries), key=lambda pair: pair[1].error)
    start = effects.shape[1] - len(rows) - memory
    size = states if np.median(summary.kept[start:]) > _PERSISTENT else min(states, FEW_STATES)
    size = exactly or max(min(size, int(max(size, _RUNS) ** (1 / (memory + 1)) + 1e-9)), 2)
    whole = _standard_chain(source, summary, np.pad(source.skews[:used], (padding, 0)), size)
    chain = Chain(whole.values[start:], whole.distribution[start], whole.transitions[start:])
    return with_memory(chain, summary.weights)


def component_chains(
    life: Life, states: int, by_name: Mapping[str, int], only: str | None = None
) -> dict[str, Chain]:
    """Return independent chains whose sum is the life's residual, by the names of components.

    A persistent process gets `states` points, unless `by_name` gives its component a number. Skill
    shares one chain with the components whose shocks depend on it. `only` names the one wanted.
    """
    scenario, calendar = life.scenario, life.calendar
    scope, components = scenario.dated_model.open(), scenario.dated_model.model.components
    view = View(life.cohort, life.outcome, partial(evaluate, scope, parameters=scenario.values))
    rows, after = calendar.wave_index(life.years), int(calendar.waves[-1] - life.years[-1])
    parts = {name: part for name, part in scope.parts.items() if part.reaches(life.outcome)}
    on_skill = [name for name in parts if components[name].skill_power]

    def of_kind(name: str, kind: Kind) -> Chain:
        """Return the chain of one kind of people, with whatever depends on their skill."""
        chains = [Chain.constant((kind.path + np.zeros(len(calendar.waves)))[rows])]
        chains += [
            _source_chain(source, rows, after, states, by_name.get(name))
            for source in kind.sources
            if np.abs(source.effects[rows]).max() > 1e-7
        ]
        dependents = on_skill if components[name].binds_first else []
        return summed([*chains, *(of_part(other, kind.skill) for other in dependents)])

    def of_part(name: str, skill: float = 0.0) -> Chain:
        """Return the chain of a component, over all its kinds of people."""
        count = by_name.get(name, min(states, FEW_STATES))
        kinds = parts[name].kinds(replace(view, count=count, skill=skill))
        return mixed([kind.share for kind in kinds], [of_kind(name, kind) for kind in kinds])

    return {name: of_part(name) for name in parts if name not in on_skill and only in (None, name)}
