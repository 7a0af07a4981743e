"""`earndyn check`: whether this installation gives right answers.

Every answer is known without earndyn: from NumPy, from a formula, or because the data were made to
have exactly the model's covariances.
"""

import platform
import tempfile
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from earndyn.bootstrapping.run import bootstrap
from earndyn.data.panel import Panel
from earndyn.data.reading import read_panel
from earndyn.estimators.distance.fit import fit
from earndyn.estimators.likelihood.fit import fit_likelihood
from earndyn.model.components.arma import ARMA
from earndyn.model.components.profile import Profile
from earndyn.model.model import Model
from earndyn.moments.design import Design
from earndyn.moments.sample import sample_moments
from earndyn.reporting.figures import figure
from earndyn.storage.files import load, save
from earndyn.support.arrays import Floats
from earndyn.support.blas import blas_line
from earndyn.support.errors import holding_warnings
from earndyn.support.runtime import build_line

_PEOPLE, _WAVES = 500, 6
_LEVEL, _RHO, _SHOCK, _NOISE = 0.1, 0.8, 0.04, 0.06
_TWO_PARTS = Model(level=Profile(), noise=ARMA())
_THREE_PARTS = Model(level=Profile(), persistent=ARMA(ar=1), noise=ARMA())
_LIBRARIES = ("numpy", "scipy", "pandas", "pyarrow", "pyreadstat", "matplotlib")
Comparison = tuple[object, object, float]  # What was found, what is right, and the tolerance.


def _residuals() -> Floats:
    """Return people by waves, with mean zero and exactly the covariances of `_THREE_PARTS`."""
    draws = np.random.default_rng(1).gamma(4, size=(_PEOPLE, _WAVES))
    whitened = np.linalg.qr(draws - draws.mean(axis=0))[0] * _PEOPLE**0.5
    responses = np.tril(_RHO ** np.subtract.outer(range(_WAVES), range(_WAVES)))
    covariance = _LEVEL + _SHOCK * responses @ responses.T + _NOISE * np.eye(_WAVES)
    return np.asarray(whitened @ np.linalg.cholesky(covariance).T)


def _frame(y: Floats) -> pd.DataFrame:
    """Return a table of people by waves as one with a row for each person and year."""
    person, wave = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"id": person, "year": 2000 + wave, "y": y.ravel()})


def _panel(y: Floats) -> Panel:
    """Return the panel of these residuals."""
    return Panel(_frame(y), id="id", residual="y")


def _by_person(y: Floats) -> Floats:
    """Return each person's own estimates of `_TWO_PARTS`, whose means are the sample's."""
    square = (y**2).mean(axis=1)
    level = (_WAVES * y.mean(axis=1) ** 2 - square) / (_WAVES - 1)
    return np.column_stack([level, square - level])


def _moments(y: Floats) -> Comparison:
    """Compare second and third moments with NumPy's."""
    table = sample_moments(_panel(y), Design(order=3)).table
    years = table[["year", "year2", "year3"]].to_numpy(float, na_value=np.nan) - 2000
    right = [
        y[:, row[:order].astype(int)].prod(axis=1).mean()
        for row, order in zip(years, table["order"])
    ]
    return table["sample"], right, 1e-12


def _minimum_distance(y: Floats) -> Comparison:
    """Compare a nonlinear fit with the parameters that made the data."""
    return fit(_panel(y), _THREE_PARTS).params, [_LEVEL, _RHO, _SHOCK, _NOISE], 1e-6


def _standard_errors(y: Floats) -> Comparison:
    """Compare the sandwich with the standard errors of two means."""
    return fit(_panel(y), _TWO_PARTS).std_errors, _by_person(y).std(axis=0) / _PEOPLE**0.5, 1e-9


def _likelihood(y: Floats) -> Comparison:
    """Compare the Kalman filter's estimates with the parameters that made the data."""
    return fit_likelihood(_panel(y), _THREE_PARTS).params, [_LEVEL, _RHO, _SHOCK, _NOISE], 1e-5


def _bootstrap(y: Floats) -> Comparison:
    """Compare replicates that were run on several threads with weighted means."""
    boot = bootstrap(fit(_panel(y), _TWO_PARTS), 8, seed=1, progress=False)
    times = np.array([boot.frequencies(number) for number in range(8)])
    return boot.draws, times @ _by_person(y) / _PEOPLE, 1e-7


def _files(y: Floats) -> Comparison:
    """Compare fits to files of three formats, after saving and drawing one, with two means."""
    frame = _frame(y)
    with tempfile.TemporaryDirectory() as name:
        paths = [Path(name, f"panel.{kind}") for kind in ("csv", "dta", "parquet")]
        frame.to_csv(paths[0], index=False)
        frame.to_stata(paths[1], write_index=False)
        frame.to_parquet(paths[2])
        fits = [fit(read_panel(path, id="id", residual="y"), _TWO_PARTS) for path in paths]
        save(fits[0], Path(name, "fit.earndyn"))
        loaded: Any = load(Path(name, "fit.earndyn"))
        figure(loaded).savefig(Path(name, "figure.png"))
    return [each.params for each in (*fits, loaded)], _by_person(y).mean(axis=0), 1e-9


_CHECKS: dict[str, Callable[[Floats], Comparison]] = {
    "Second and third moments": _moments,
    "Minimum distance": _minimum_distance,
    "Standard errors": _standard_errors,
    "Maximum likelihood": _likelihood,
    "The bootstrap": _bootstrap,
    "Reading, saving and drawing": _files,
}


def installation() -> list[str]:
    """Return lines that give the version, CPU tier, threads, BLAS, Python and main libraries."""
    libc = " ".join(platform.libc_ver()).strip()
    system = ", ".join(filter(None, [f"{platform.system()} {platform.machine()}", libc]))
    return [
        build_line(),
        f"BLAS: {blas_line()}",
        f"Python {platform.python_version()} on {system}",
        ", ".join(f"{name} {metadata.version(name)}" for name in _LIBRARIES),
    ]


def known_answers() -> Iterator[tuple[str, str | None]]:
    """Run each check, and yield its title with what went wrong, or with None if it passed."""
    y = _residuals()
    for title, check in _CHECKS.items():
        try:
            with holding_warnings():  # The smaller model does not fit these data, by design.
                found, right, tolerance = check(y)
            gap = np.abs(np.asarray(found, dtype=float) - np.asarray(right)).max()
            fault = (
                None if gap <= tolerance else f"off by {gap:.2g}, where {tolerance:g} is allowed"
            )
        except Exception as error:  # A broken installation can fail in any way.
            fault = f"{type(error).__name__}: {error}"
        yield title, fault
