"""An income process in the file formats, and in the forms, that macroeconomic toolkits take."""

import importlib
import io
import json
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from earndyn._version import __version__
from earndyn.support.arrays import Floats, Ints
from earndyn.support.errors import EarndynError
from earndyn.support.limits import MAX_ARRAY, require_at_most

FORMAT_VERSION = 1


class Arrays(NamedTuple):
    """The arrays of an income process, under the names that they have in files."""

    ages: Ints
    levels: Floats
    transition: Floats
    distribution: Floats

    @property
    def content(self) -> dict[str, Any]:
        """The arrays by name, with the versions of the format and of earndyn."""
        return {**self._asdict(), "format_version": FORMAT_VERSION, "earndyn": __version__}


def _matlab(arrays: Arrays) -> bytes:
    """Return a MATLAB file, which also has the arrays with age last, for the VFI Toolkit."""
    from scipy.io import savemat

    stay = np.eye(arrays.levels.shape[1])[None]  # The toolkit wants a matrix for the last age too.
    age_last = {
        "z_grid_J": arrays.levels.T,
        "pi_z_J": np.concatenate([arrays.transition, stay]).transpose(1, 2, 0),
    }
    content = arrays.content | age_last | {"ages": arrays.ages.astype(float)}
    savemat(stream := io.BytesIO(), content, do_compression=True, oned_as="column")
    return stream.getvalue()


def _numpy(arrays: Arrays) -> bytes:
    """Return a compressed NumPy archive."""
    np.savez_compressed(stream := io.BytesIO(), **arrays.content)
    return stream.getvalue()


def _json(arrays: Arrays) -> bytes:
    """Return one JSON object, whose arrays are nested lists."""
    return json.dumps(arrays.content, default=np.ndarray.tolist, separators=(",", ":")).encode()


def _csv(arrays: Arrays) -> bytes:
    """Return a table with a row for each age and state, and a column for each state moved to."""
    size = arrays.levels.shape[1]
    index = pd.MultiIndex.from_product([arrays.ages, range(size)], names=["age", "state"])
    states = {"level": arrays.levels.ravel(), "probability": arrays.distribution.ravel()}
    moves = pd.DataFrame(arrays.transition.reshape(-1, size), index[:-size]).add_prefix("to_")
    return pd.DataFrame(states, index).join(moves).to_csv(lineterminator="\n").encode()


FORMATS: dict[str, Callable[[Arrays], bytes]] = {
    "mat": _matlab,
    "npz": _numpy,
    "json": _json,
    "csv": _csv,
}


def _library(module: str, package: str) -> Any:
    """Import a toolkit's module, or raise an error that says what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise EarndynError(
            f"This needs {package}. Install it with: pip install {package}"
        ) from error


def for_hark(arrays: Arrays, interest: float) -> dict[str, Any]:
    """Return the keywords of HARK's MarkovConsumerType, in which the state settles income."""
    labelled = _library("HARK.distributions", "econ-ark").DiscreteDistributionLabeled
    markov = _library("HARK.ConsumptionSaving.ConsMarkovModel", "econ-ark")
    n_moves, size = arrays.transition.shape[:2]
    # HARK's lists for period t describe the income that arrives at the start of the next period.
    incomes = [
        [
            labelled(np.ones(1), np.array([[1.0], [level]]), var_names=["PermShk", "TranShk"])
            for level in levels
        ]
        for levels in arrays.levels[1:]
    ]
    given = ("IncShkDstn", "PermShkDstn", "TranShkDstn", "MrkvArray")
    makers = markov.MarkovConsumerType.default_["params"]["constructors"]
    ones = [np.ones(size) for _ in range(n_moves)]
    return {
        "cycles": 1,
        "T_cycle": n_moves,
        "MrkvArray": list(arrays.transition),
        "MrkvPrbsInit": arrays.distribution[0],
        "IncShkDstn": incomes,
        "PermGroFac": ones,
        "LivPrb": [each.copy() for each in ones],
        "Rfree": [each * (1 + interest) for each in ones],
        "aXtraMax": 40 * float((arrays.levels * arrays.distribution).sum(axis=1).mean()),
        "constructors": {**makers, **dict.fromkeys(given)},
    }


def for_quantecon(arrays: Arrays) -> list[Any]:
    """Return QuantEcon's MarkovChain from each age but the last, with that age's levels."""
    chain = _library("quantecon", "quantecon").MarkovChain
    return [chain(moves, levels) for moves, levels in zip(arrays.transition, arrays.levels)]


def for_sequence_jacobian(arrays: Arrays) -> dict[str, Any]:
    """Return one stationary chain of age and state, in which a newborn replaces each who dies."""
    n_ages, size = arrays.levels.shape
    remedy = "Use fewer states or ages."
    require_at_most((n_ages * size) ** 2, MAX_ARRAY // 2, "probabilities for all ages", remedy)
    moves = np.zeros((n_ages, size, n_ages, size))
    moves[np.arange(n_ages - 1), :, np.arange(1, n_ages)] = arrays.transition
    moves[-1, :, 0] = arrays.distribution[0]
    return {
        "e_grid": arrays.levels.ravel(),
        "pi_e": arrays.distribution.ravel() / n_ages,
        "Pi": moves.reshape(n_ages * size, -1),
        "age_grid": np.repeat(arrays.ages, size),
    }
