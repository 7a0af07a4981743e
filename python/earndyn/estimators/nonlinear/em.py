"""Running the stochastic EM algorithm, and judging whether its average has settled."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from earndyn import _core
from earndyn.estimators.nonlinear.histories import Histories
from earndyn.estimators.nonlinear.process import (
    ENTRY,
    NOISE,
    TRANSITION,
    Basis,
    QuantileProcess,
    knot_ranks,
)
from earndyn.support.arrays import Floats

SWEEPS = 10  # Metropolis steps for each period of each person, in one iteration.


def _persistence_and_noise(histories: Histories) -> tuple[float, float]:
    """Return rough values of rho and of the noise's share of the variance, to start from.

    With an AR(1) plus noise, the correlation at lag k is (1 - share) rho^k.
    """
    mean, deviation = histories.mean_and_deviation(histories.values)
    standard = np.where(histories.seen, (histories.values - mean) / deviation, 0)
    lags: list[int] = []
    logs = []
    for lag in range(1, standard.shape[1]):
        both = histories.seen[:, lag:] & histories.seen[:, :-lag]
        if both.any() and len(lags) < 3:
            squares = ((standard[:, lag:] - standard[:, :-lag]) ** 2)[both]
            lags.append(lag)
            logs.append(np.log(max(1 - squares.mean() / 2, 0.01)))
    slope, intercept = np.polyfit(lags, logs, 1)
    return float(np.clip(np.exp(slope), 0.3, 0.98)), float(np.clip(-np.expm1(intercept), 0.05, 0.8))


def starting_values(histories: Histories, basis: Basis, tilt: float = 1.0) -> Floats:
    """Return the parameters of an AR(1) plus noise that are nearly normal, to start from.

    The variance of persistent shocks is multiplied by `tilt`, and that of the noise divided by it.
    """
    from scipy.special import ndtri

    rho, share = _persistence_and_noise(histories)
    scores = ndtri(knot_ranks(basis.knots))
    tail_rate = np.exp(-(scores[0] ** 2) / 2) / np.sqrt(2 * np.pi) * (basis.knots + 1)
    variances = {
        TRANSITION: tilt * (1 - share) * (1 - rho**2),
        ENTRY: 1 - share,
        NOISE: share / tilt,
    }
    parts = []
    for law, variance in variances.items():
        coefficients = np.zeros(basis.shape_of(law))
        coefficients[:, 0, 0] = np.sqrt(variance) * scores
        coefficients[:, 1:2, 0] = rho
        parts += [coefficients.ravel(), np.full(2, tail_rate / np.sqrt(variance))]
    return np.concatenate(parts)


class Chains:
    """Independent runs of the algorithm from different starts, in the form that `run_chains` takes.

    A draw is the mean of the parameters over a batch of ten iterations.
    """

    warmup = 0

    def __init__(
        self,
        histories: Histories,
        basis: Basis,
        tilts: Sequence[float],
        seed: Sequence[int],
        threads: int,
        is_linear: bool = False,
    ) -> None:
        """Start a chain at each of the `tilts` that `starting_values` takes."""
        within = np.arange(histories.values.shape[1]) < histories.lengths[:, None]
        people = (
            basis.sizes,
            np.append([0], np.cumsum(histories.lengths)),
            (histories.values[within] - basis.mean) / basis.deviation,
            basis.standard_ages(histories.first_ages),
            basis.step / basis.age_deviation,
            histories.weights / histories.weights.mean(),
        )
        self._samplers = [_core.StochasticEm(*people) for _ in tilts]
        self._points = [starting_values(histories, basis, tilt) for tilt in tilts]
        self._seeds = np.random.SeedSequence(seed).generate_state(len(tilts), np.uint64).tolist()
        self._threads, self._is_linear, self._done = threads, is_linear, 0

    def advance(self, until: int) -> Floats:
        """Run every chain through batch `until`, and return chains by batches by parameters."""
        span = _core.EM_BATCH * self._done, _core.EM_BATCH * (until - self._done)
        runs = [
            sampler.run(point, *span, SWEEPS, self._is_linear, seed, self._threads)
            for sampler, point, seed in zip(self._samplers, self._points, self._seeds)
        ]
        self._points, self._done = [run[-1] for run in runs], until
        return np.array(
            [run.reshape(-1, _core.EM_BATCH, run.shape[1]).mean(axis=1) for run in runs]
        )

    def states(self) -> list[Any]:
        """Return each chain's state, for a checkpoint."""
        return [
            {"batches": self._done, "point": point, "draws": sampler.state().astype(float)}
            for sampler, point in zip(self._samplers, self._points)
        ]

    def resume(self, states: list[Any]) -> int:
        """Restore the chains from saved states, and return the number of batches already run."""
        for sampler, state in zip(self._samplers, states, strict=True):
            sampler.resume(state["draws"])
        self._points, self._done = [state["point"] for state in states], int(states[0]["batches"])
        return self._done


def averaged(basis: Basis, draws: Floats) -> QuantileProcess:
    """Return the process at the mean of the second half of every chain."""
    return QuantileProcess(basis, draws[:, draws.shape[1] // 2 :].mean(axis=(0, 1)))
