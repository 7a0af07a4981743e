"""Finite Markov chains by age: Rouwenhorst's, and the chains of sums and of mixtures of chains."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from earndyn.support.arrays import Floats
from earndyn.support.limits import MAX_ARRAY, require_at_most

_FEWER = "Give fewer states, as in states={'transitory': 2}, or fewer ages."


class Chain(NamedTuple):
    """A value for each age and state, the states' first distribution, and the matrices of moves."""

    values: Floats
    first: Floats
    transitions: Floats  # transitions[i] leads from the age at position i to the next.

    @classmethod
    def constant(cls, path: Floats) -> "Chain":
        """Return the chain with one state, which has these values by age."""
        return cls(path[:, None], np.ones(1), np.ones((len(path) - 1, 1, 1)))

    @property
    def distribution(self) -> Floats:
        """The probability of each state, as ages by states."""
        return np.array(list(accumulate(self.transitions, np.matmul, initial=self.first)))

    def _with_earlier(self, later: Floats, earlier: Floats) -> Floats:
        """Return E[later at age a times earlier at age b] for b <= a, and zero for b > a."""
        carried, lower = self.distribution * earlier, np.zeros((len(later), len(later)))
        for age, values in enumerate(later):
            if age:
                carried[:age] = carried[:age] @ self.transitions[age - 1]
            lower[age, : age + 1] = carried[: age + 1] @ values
        return lower

    def products(self, first: Floats, second: Floats) -> Floats:
        """Return E[first at age a times second at age b], for two arrays of ages by states."""
        lower = self._with_earlier(first, second)
        upper = lower if first is second else self._with_earlier(second, first)
        return lower + np.tril(upper, -1).T

    def covariances(self) -> Floats:
        """Return the covariance matrix of the values at all ages."""
        centred = self.values - (self.distribution * self.values).sum(axis=1, keepdims=True)
        return self.products(centred, centred)


def require_room(n_ages: int, n_states: int) -> None:
    """Refuse a chain whose transition matrices would be too large for memory."""
    what = f"probabilities for a chain of {n_states:,} states"
    require_at_most(n_ages * n_states**2, MAX_ARRAY // 2, what, _FEWER)


def _sum_of_two(slow: Chain, fast: Chain) -> Chain:
    """Return the chain of a sum of two independent chains. The second's state changes fastest."""
    n_ages, size = len(slow.values), len(slow.first) * len(fast.first)
    return Chain(
        (slow.values[:, :, None] + fast.values[:, None]).reshape(n_ages, size),
        np.kron(slow.first, fast.first),
        np.einsum("aij,akl->aikjl", slow.transitions, fast.transitions).reshape(-1, size, size),
    )


def summed(chains: Sequence[Chain]) -> Chain:
    """Return the chain of a sum of independent chains, whose states are all their combinations."""
    require_room(len(chains[0].values), math.prod(len(chain.first) for chain in chains))
    return reduce(_sum_of_two, chains)


def mixed(shares: Sequence[float], chains: Sequence[Chain]) -> Chain:
    """Return the chain of people who each follow one of `chains` for life, in these shares."""
    edges = np.cumsum([0, *(len(chain.first) for chain in chains)])
    require_room(len(chains[0].values), edges[-1])
    transitions = np.zeros((len(chains[0].transitions), edges[-1], edges[-1]))
    for chain, start, end in zip(chains, edges, edges[1:]):
        transitions[:, start:end, start:end] = chain.transitions
    first = np.concatenate([share * chain.first for share, chain in zip(shares, chains)])
    return Chain(np.hstack([chain.values for chain in chains]), first, transitions)


def with_memory(chain: Chain, weights: Floats) -> Chain:
    """Return the chain of a weighted sum of a chain's present value and its last q values.

    `weights` is ages by lags from 0 to q, and `chain` starts q ages earlier. A state is a run of
    q + 1 of the chain's states, of which the latest changes fastest.
    """
    size, memory = len(chain.first), weights.shape[1] - 1
    require_room(len(weights), size ** (memory + 1))
    runs = np.indices((size,) * (memory + 1)).reshape(memory + 1, -1)
    values = sum(
        weights[:, [memory - step]] * chain.values[step : step + len(weights), states]
        for step, states in enumerate(runs)
    )
    steps = (chain.transitions[step, runs[step], runs[step + 1]] for step in range(memory))
    first = math.prod(steps, start=chain.first[runs[0]])
    places = np.arange(runs.shape[1])
    follows = (places % size**memory)[:, None] == places // size
    moves = chain.transitions[memory:, runs[-1][:, None], runs[-1]]
    return Chain(np.asarray(values), first, moves * follows)


def binomial(trials: int, chance: float) -> Floats:
    """Return the binomial probabilities of each number of successes, from 0 to `trials`."""
    return np.array(
        [math.comb(trials, k) * chance**k * (1 - chance) ** (trials - k) for k in range(trials + 1)]
    )


def rouwenhorst(size: int, correlation: float, high: float = 0.5, then: float = 0.5) -> Floats:
    """Return Rouwenhorst's transition matrix for `size` states and this autocorrelation.

    The state counts how many of size - 1 independent two-state chains are high. Each is high with
    the probability `high` before the move, and `then` after it. Other values than a half skew the
    distribution.
    """
    covariance = correlation * math.sqrt(high * (1 - high) * then * (1 - then))
    stays, rises = np.clip([then + covariance / high, then - covariance / (1 - high)], 0, 1)
    return np.array(
        [np.convolve(binomial(up, stays), binomial(size - 1 - up, rises)) for up in range(size)]
    )
