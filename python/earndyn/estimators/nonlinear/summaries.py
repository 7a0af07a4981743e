"""What is reported of a fitted quantile process. Most of it is found by simulating the process."""

import numpy as np
import pandas as pd

from earndyn.estimators.nonlinear.histories import Histories
from earndyn.estimators.nonlinear.observed import Autoregression, Pairs
from earndyn.estimators.nonlinear.process import TRANSITION, QuantileProcess, knot_ranks
from earndyn.estimators.nonlinear.surfaces import surface_numbers
from earndyn.support.arrays import Floats

# The percentiles of the past value and of the shock in a response, and the periods that follow it.
RESPONSES = pd.MultiIndex.from_product(
    [(10, 50, 90), (10, 35, 65, 90), range(6)], names=["past", "shock", "period"]
)
_PATHS_A_RESPONSE = 400
_GRID_FOR_DENSITIES = 161


def _responses(process: QuantileProcess, pasts: Floats, random: np.random.Generator) -> Floats:
    """Return the mean gap between paths that have one shock and paths that have the median one.

    The shock comes at the mean age, and both paths share all later shocks. The result is in the
    order of `RESPONSES`.
    """
    _, shocks, periods = RESPONSES.levels
    age, even = process.basis.mean_age, (np.arange(_PATHS_A_RESPONSE) + 0.5) / _PATHS_A_RESPONSE
    paths = process.quantiles(TRANSITION, pasts[:, None], age, np.append(shocks, [50]) / 100)[
        ..., None
    ]
    means = []
    for period in periods:
        if period:
            later = age + period * process.step
            paths = process.quantiles(TRANSITION, paths, later, random.permutation(even))
        means.append((paths[:, :-1] - paths[:, -1:]).mean(axis=2))
    return np.stack(means, axis=2).ravel()


def summarised(process: QuantileProcess, histories: Histories, periods: int) -> pd.Series:
    """Return the named estimates, from a simulation of about so many periods of similar people."""
    people, random = histories.representative(periods), np.random.default_rng(0)
    persistent, noise = process.components(people.first_ages, people.lengths, random)
    pasts, age = persistent[:, :-1][~np.isnan(persistent[:, 1:])], process.basis.mean_age
    ranks = knot_ranks(process.basis.knots)
    points, at_shocks = np.split(
        np.quantile(pasts, [*ranks, *RESPONSES.levels[0] / 100]), [len(ranks)]
    )
    numbers = surface_numbers(
        points,
        process.quantiles(TRANSITION, points[:, None], age, ranks),
        process.slopes(points, age),
        float(process.slopes(pasts, age).mean()),
    )
    numbers |= {
        "persistent_sd": float(np.nanstd(persistent)),
        "transitory_sd": float(np.nanstd(noise)),
    }
    names = ("response[{},{},{}]".format(*key) for key in RESPONSES)
    return pd.Series(numbers | dict(zip(names, _responses(process, at_shocks, random))))


def densities(process: QuantileProcess, histories: Histories, periods: int) -> pd.DataFrame:
    """Return kernel densities of both simulated components, beside normals of equal variance."""
    from scipy.ndimage import gaussian_filter1d
    from scipy.stats import norm

    people = histories.representative(periods)
    drawn = process.components(people.first_ages, people.lengths, np.random.default_rng(0))
    tables = {}
    for name, table in zip(("persistent", "transitory"), drawn):
        values = table[~np.isnan(table)]
        edges = values.mean() + values.std() * np.linspace(-4, 4, _GRID_FOR_DENSITIES + 1)
        width, middles = edges[1] - edges[0], (edges[1:] + edges[:-1]) / 2
        # The density is a step function, whose steps mean nothing.
        bandwidth = 0.15 * np.ptp(np.quantile(values, [0.25, 0.75]))
        heights = np.histogram(values, edges)[0] / (len(values) * width)
        columns = {
            "density": gaussian_filter1d(heights, max(bandwidth / width, 0.1)),
            "normal": norm.pdf(middles, values.mean(), values.std()),
        }
        tables[name] = pd.DataFrame(columns, pd.Index(middles, name="residual"))
    return pd.concat(tables, names=["component"])


def observed_and_simulated(
    process: QuantileProcess, histories: Histories, periods: int
) -> tuple[pd.DataFrame, float]:
    """Return the persistence of observed and of simulated earnings, at the same past values.

    The second result is the root mean square of the observed cells' standard errors, which ignore
    any clusters. Where no two waves are adjacent, the lag is the shortest that many people have.
    """
    basis, seen = process.basis, histories.seen
    counts = np.array([(seen[:, k:] & seen[:, :-k]).sum() for k in range(1, seen.shape[1])])
    lag = 1 + int(np.argmax(counts > counts.max() / 4))
    simulated = histories.representative(periods).simulated(process, np.random.default_rng(0))
    ours, theirs = (
        Autoregression(
            Pairs.of(each.values[:, :-lag], each.values[:, lag:], each.weights[:, None]),
            basis.degree,
            basis.knots,
        )
        for each in (histories, simulated)
    )
    influence = ours.influence(len(seen))[:, : ours.coefficients.size]
    covariance = (influence.T @ influence).reshape(ours.coefficients.shape * 2)
    terms = ours.slope_terms(ours.points)
    variances = np.einsum("ia,jajb,ib->ij", terms, covariance, terms)
    index = pd.MultiIndex.from_product([ours.ranks, ours.ranks], names=["past", "shock"])
    surfaces = {"observed": ours, "simulated": theirs}
    columns = {name: each.slopes_at(ours.points).ravel() for name, each in surfaces.items()}
    return pd.DataFrame(columns, index), float(np.sqrt(variances.mean()))
