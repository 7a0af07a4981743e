"""The Markov chain of a process that has no formulas for its moments, checked by simulation."""

from typing import Any

import numpy as np
import pandas as pd

from earndyn.model.process import Discretised, Process
from earndyn.projections.chain_check import covariance_check, warn_of_misses
from earndyn.support.arrays import Floats, Ints

_PEOPLE = 200_000
# Larger relative errors are warned of. They allow for the simulation's own.
_MISSES = {"variance": 0.03, "autocovariances": 0.05}
_EMPLOYMENT_MISS = 0.01
_SMALL_CORRELATION = 0.3


def _among_the_employed(both: Floats, first: Floats, product: Floats) -> Floats:
    """Return the covariances by age of log income x, among people who are employed at both ages.

    With e for employment, the arguments are the means of e e', of x e e' and of x e (x e)'.
    """
    with np.errstate(all="ignore"):
        return np.asarray(product / both - first * first.T / both**2)


def checked_chain(process: Process, ages: Ints, states: Any) -> tuple[Discretised, pd.DataFrame]:
    """Return a process's chain, and its moments beside a simulation's. Warn where they differ."""
    found = process.discretised(ages, states)
    works, logs = process.employed_and_logs(ages, _PEOPLE, np.random.default_rng(2))
    means = (a.T @ b / _PEOPLE for a, b in ((works, works), (logs, works), (logs, logs)))
    fitted = _among_the_employed(*means)
    flags = np.broadcast_to(found.employed.astype(float), found.chain.values.shape)
    levels, products = flags * found.chain.values, found.chain.products
    ours = _among_the_employed(
        products(flags, flags), products(levels, flags), products(levels, levels)
    )
    columns, misses = covariance_check(ours, fitted, _MISSES, _SMALL_CORRELATION)
    if not found.employed.all():
        columns["nonemployment"] = found.chain.distribution @ ~found.employed
        columns["fitted_nonemployment"] = 1 - works.mean(axis=0)
        gap = np.abs(columns["nonemployment"] - columns["fitted_nonemployment"]).max()
        if gap > _EMPLOYMENT_MISS:
            misses.append(f"rate of nonemployment by up to {gap:.3f}")
    warn_of_misses(misses, "More states")
    return found, pd.DataFrame(columns, pd.Index(ages, name="age"))
