"""fit_nonlinear: Arellano, Blundell and Bonhomme's latent model, by stochastic EM."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from earndyn import _core
from earndyn.data.intake.account import Entry
from earndyn.data.panel import Panel, store_of
from earndyn.data.sampling_units import SamplingUnits
from earndyn.data.stores.census import Sampling
from earndyn.estimators.by_person import ByPerson
from earndyn.estimators.implicates import pools_implicates
from earndyn.estimators.nonlinear.em import Chains, averaged
from earndyn.estimators.nonlinear.histories import Histories
from earndyn.estimators.nonlinear.observed import people_at_a_knot
from earndyn.estimators.nonlinear.process import Basis, QuantileProcess, knot_ranks
from earndyn.estimators.nonlinear.replicates import Refits, linearity_test, quick_estimates
from earndyn.estimators.nonlinear.result import CHECK, DENSITIES, NonlinearEstimates, NonlinearFit
from earndyn.estimators.nonlinear.summaries import densities, observed_and_simulated, summarised
from earndyn.estimators.nonlinear.surfaces import checked_shape
from earndyn.support.arrays import Floats
from earndyn.support.blas import serial_blas
from earndyn.support.categories import ConvergenceWarning, SpecificationWarning
from earndyn.support.chains import run_chains
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.errors import EarndynError, require_seed, require_whole, within_memory
from earndyn.support.files import PathLike
from earndyn.support.runtime import thread_count
from earndyn.support.tasks import StagedCheckpoint, Tasks
from earndyn.support.text import how_many

_TILTS = (0.7, 1.4)  # The two chains start with too much and too little noise.
_FIRST_BATCHES = 50
_SIMULATED_PERIODS = 100_000
_FEWEST_PEOPLE, _FEWEST_REPS = 100, 19
_TOLERATED_ERROR = 0.015  # Of a typical cell of the surface, from the algorithm's own randomness.
_MISFIT, _MISFIT_IN_STD_ERRORS, _TOLERATED_SPREAD = 0.05, 2.0, 1.08


def _histories(people: ByPerson, step: int | None) -> Histories:
    """Arrange a panel by periods of `step` years, on the cycle of waves that has the most rows."""
    waves = people.waves
    step = max(int(np.gcd.reduce(np.diff(waves))), 1) if step is None else step
    used = waves % step == np.bincount(waves % step, people.seen.sum(axis=0)).argmax()
    periods = (waves[used] - waves[used][0]) // step
    values = np.full((len(people.values), periods[-1] + 1), np.nan)
    values[:, periods] = np.where(people.seen, people.values, np.nan)[:, used]
    ages = None if people.births is None else waves[used][0] - people.births
    units = people.units
    if people.strata is not None:
        units = np.searchsorted(people.strata.units, people.labels)[units]
    return Histories.aligned(values, ages, people.weights[:, 0], units, step)


def _replicate(shape: tuple[int, int, int], step: int, seed: int, panel: Panel) -> pd.Series:
    """Return the estimates of one resampled panel, for `bootstrap`."""
    return quick_estimates(_histories(ByPerson.of(panel, "fit_nonlinear"), step), shape, [seed])


def _simulation_error(basis: Basis, draws: Floats) -> float:
    """Return the standard error that the algorithm's randomness leaves in a typical cell.

    It comes from the spread among the surfaces of each chain's last two quarters.
    """
    from scipy.special import ndtri

    points = basis.mean + 0.8 * basis.deviation * ndtri(knot_ranks(basis.knots))
    quarters = [part for chain in draws for part in np.array_split(chain[len(chain) // 2 :], 2)]
    surfaces = [
        QuantileProcess(basis, q.mean(axis=0)).slopes(points, basis.mean_age) for q in quarters
    ]
    return float(np.sqrt(np.var(surfaces, axis=0, ddof=1).mean() / len(surfaces)))


def _lengths(max_iterations: int) -> list[int]:
    """Return the numbers of batches at which convergence is judged, which double each time."""
    most = require_whole("max_iterations", max_iterations, 40, 100_000) // _core.EM_BATCH
    return [*(n for k in range(8) if (n := _FIRST_BATCHES * 2**k) < most), most]


def _diagnostics(
    error: float, check: pd.DataFrame, noise: float, spread: float
) -> list[Diagnostic]:
    """Return warnings if the chains disagree, or the model misses observed persistence or spread.

    `spread` is the standard deviation of simulated earnings, over that of observed earnings.
    """
    diagnostics = []
    if not spread <= _TOLERATED_SPREAD:
        text = (
            f"Simulated earnings have a standard deviation {spread - 1:.0%} above the data's. The "
            "polynomial may run away at extreme past values. Lower degree or age_degree."
        )
        diagnostics.append(Diagnostic(text, True, SpecificationWarning))
    if not error <= _TOLERATED_ERROR:
        text = (
            f"The algorithm has not settled: its randomness moves a typical cell by {error:.3f}. "
            "Raise max_iterations, or lower degree, age_degree or knots."
        )
        diagnostics.append(Diagnostic(text, True, ConvergenceWarning))
    gap = np.sqrt(((check["simulated"] - check["observed"]) ** 2).mean())
    if not gap <= max(_MISFIT, _MISFIT_IN_STD_ERRORS * noise):
        text = (
            f"Simulated earnings miss the observed persistence surface by {gap:.2f} in a typical "
            "cell. The transitory part may last more than one period, or earnings may often stay "
            "the same. Look at the figure 'check', and try a longer step=."
        )
        diagnostics.append(Diagnostic(text, True, SpecificationWarning))
    return diagnostics


@within_memory
@pools_implicates
def fit_nonlinear(
    panel: Panel,
    *,
    seed: int,
    degree: int = 3,
    age_degree: int = 2,
    knots: int = 11,
    step: int | None = None,
    reps: int = 39,
    max_iterations: int = 4000,
    threads: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> NonlinearFit:
    """Estimate nonlinear persistence, as in Arellano, Blundell and Bonhomme (2017).

    The residual is a persistent component plus independent noise, and neither is seen::

        y[t] = eta[t] + eps[t],    eta[t] = Q(eta[t-1], age, u[t]),    u[t] uniform on (0, 1)

    Q is a polynomial in the past value and in age at each knot u = l / (knots + 1). Persistence is
    dQ / d eta[t-1], so it can depend on where a person stands and on the rank u of the shock. The
    stochastic EM algorithm draws eta given y, and then moves the quantile regressions.

    Parameters
    ----------
    panel : Panel
        In memory, with people who are seen three times or more. Gaps, weights by person, clusters
        and strata are allowed for.
    seed : int
        The seed of all the random draws.
    degree, age_degree : int
        The degrees of the polynomials in the past value (1 to 5) and in age (0 to 3).
    knots : int
        The number of knots, from 3 to 31.
    step : int, optional
        The years in one period. By default, the longest that uses every wave. With 2, a panel of
        yearly waves gives up every other year.
    reps : int
        The number of resamples for the standard errors, and of linear panels for the test of
        linearity. Zero skips both. `bootstrap` gives intervals that allow for the first stage.
    max_iterations : int
        The limit for each of the two chains, which stop once their surfaces agree.
    threads : int, optional
        By default, all cores. No result depends on it.
    checkpoint : str or path, optional
        A file from which an interrupted run resumes. It holds draws of each person's component.
    progress : bool, optional
        Whether to show bars. By default they show on a terminal.

    Returns
    -------
    NonlinearFit
        With `persistence()`, `responses()`, `densities()`, `check` and `test`.

    Raises
    ------
    EarndynError
        If few people are seen three times, or the weights are by year.

    References
    ----------
    Arellano, M., R. Blundell and S. Bonhomme (2017). Earnings and Consumption Dynamics: A Nonlinear
    Panel Data Framework. Econometrica 85(3), 693-734.

    Examples
    --------
    >>> ed.fit_nonlinear(panel, seed=1, reps=0, knots=5, degree=2).persistence().shape
    (5, 5)
    """
    (degree, knots), seed = checked_shape(degree, knots), require_seed(seed)
    age_degree = require_whole("age_degree", age_degree, 0, 3)
    step = None if step is None else require_whole("step", step, 1)
    if 0 < (reps := require_whole("reps", reps, 0, 10_000)) < _FEWEST_REPS:
        raise EarndynError(f"A test at 5% needs reps of at least {_FEWEST_REPS}. Give that, or 0.")
    lengths, threads = _lengths(max_iterations), thread_count(threads)
    people = ByPerson.of(panel, "fit_nonlinear")
    if Sampling.of(store_of(panel)).weighted_by_year:
        raise EarndynError(
            "fit_nonlinear works on each person's whole record at once, so a person needs one "
            "weight. Make the panel with weights_by='person', and no weights for attrition."
        )
    histories = _histories(people, step)
    count = int((histories.seen.sum(axis=1) >= 3).sum())
    who = f"who are seen in three periods of {how_many(histories.step, 'year')}"
    smallest = people_at_a_knot(people, count, knots, _FEWEST_PEOPLE, who)
    if np.nanvar(histories.values, axis=1).mean() < 1e-12 * np.nanvar(histories.values):
        raise EarndynError("Nobody's earnings change. Check the column of earnings.")
    shape = knots, degree, 0 if people.births is None else age_degree
    basis = histories.basis(*shape)
    settings = dict(zip(("knots", "degree", "age_degree"), shape), step=basis.step, seed=seed)
    sums = np.nansum(histories.values**2 * histories.weights[:, None], axis=0)
    identity = settings | {"data": np.append(basis, sums), "units": int(histories.units.sum())}
    file = (
        None
        if checkpoint is None
        else StagedCheckpoint(checkpoint, "nonlinear checkpoint", identity)
    )
    # The chains stop when their own noise is about a third of the sampling error.
    wanted = np.clip(
        1.1 / np.sqrt(histories.seen.sum() - len(histories.seen)), 0.005, _TOLERATED_ERROR
    )
    with serial_blas():
        chains = Chains(histories, basis, _TILTS, [seed], threads)
        draws = run_chains(
            chains,
            lengths,
            lambda so_far: _simulation_error(basis, so_far) <= wanted,
            file,
            progress,
        )
        process, error = averaged(basis, draws), _simulation_error(basis, draws)
        values = summarised(process, histories, _SIMULATED_PERIODS)
        check, noise = observed_and_simulated(process, histories, _SIMULATED_PERIODS)
        tables = {DENSITIES: densities(process, histories, 2 * _SIMULATED_PERIODS), CHECK: check}
        covariance = np.full((len(values),) * 2, np.nan)
        details: dict[str, Any] = {"statistic": np.nan, "pvalue": np.nan}
        if reps:
            units = SamplingUnits(
                people.strata.units if people.strata else people.labels, people.strata
            )
            refits = Refits(histories, units, shape, seed)
            _ = refits.linear  # It is fitted once, before the threads share it.
            rows = Tasks(file, threads, progress).map("Refits", refits, range(2 * reps))
            resampled, linear = (
                pd.DataFrame(rows[kind::2], columns=values.index) for kind in (0, 1)
            )
            covariance = resampled.cov().to_numpy() * refits.share
            cells = values.index.str.startswith("persistence[")
            surfaces = np.vstack([values, linear])[:, cells].reshape(-1, knots, knots)
            details = dict(zip(details, linearity_test(surfaces)))
            details["linear_contrasts"] = linear["contrast"].quantile([0.025, 0.975]).tolist()
    details |= {
        "basis": list(basis),
        "coefficients": process.values,
        "iterations": draws.shape[1] * _core.EM_BATCH,
        "simulation_error": error,
    }
    account, rows_used = people.account, int(histories.seen.sum())
    if rows_used < account[-1].rows:
        account += (Entry(f"waves {basis.step} years apart", rows_used, len(histories.seen)),)
    spread = np.hypot(values["persistent_sd"], values["transitory_sd"]) / basis.deviation
    estimates = NonlinearEstimates.of(
        panel,
        values,
        covariance,
        repeat=partial(_replicate, shape, basis.step, seed),
        smallest_count=smallest,
        diagnostics=_diagnostics(error, check, noise, spread),
        converged=error <= _TOLERATED_ERROR,
        account=account,
        settings=settings | {"reps": reps},
        tables=tables,
        details=details,
    )
    return NonlinearFit(estimates)
