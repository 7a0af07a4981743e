"""Running one function over many seeds, on all cores."""

import multiprocessing
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import pandas as pd

import earndyn as ed

Rows = list[dict[str, object]]


def _quietly(trial: Callable[[int], Rows], seed: int) -> Rows:
    warnings.simplefilter("ignore", ed.EarndynWarning)
    return [{"seed": seed, **row} for row in trial(seed)]


def over_seeds(trial: Callable[[int], Rows], panels: int) -> pd.DataFrame:
    """Each process takes one panel at a time, on one thread."""
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return pd.DataFrame(
            [row for rows in pool.map(partial(_quietly, trial), range(panels)) for row in rows]
        )
