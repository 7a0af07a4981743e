"""The weight matrix of the minimum-distance objective."""

import numpy as np
from numpy.typing import ArrayLike

from earndyn._errors import EarndynError, listing, require_choice
from earndyn._types import Floats
from earndyn.moments.sample import SampleMoments

# As in the core's replicates.
_NO_VARIANCE = 1e-20
_SINGULAR = 1e-12


def weight_matrix(weights: str | ArrayLike, moments: SampleMoments) -> tuple[str, Floats]:
    """The weights' name, and a diagonal or a full matrix."""
    if not isinstance(weights, str):
        return "given", _given(weights, len(moments._sample))
    require_choice("weights", weights, ["count", "equal", "diagonal", "optimal"])
    if weights == "count":
        return weights, moments._weight
    if weights == "equal":
        return weights, np.ones(len(moments._sample))
    if weights == "diagonal":
        return weights, 1 / _checked_variances(moments._variances(), moments)
    return weights, _optimal(moments)


def _given(weights: ArrayLike, size: int) -> Floats:
    try:
        given = np.array(weights, dtype=float)
    except (TypeError, ValueError) as error:
        raise EarndynError(
            "weights must be 'count', 'equal', 'diagonal', 'optimal' or an array of numbers."
        ) from error
    if given.shape not in [(size,), (size, size)]:
        raise EarndynError(
            f"The weights have shape {given.shape}, and there are {size:,} moments. Give one for "
            "each row of sample_moments(panel, design).table, or a square matrix of that size."
        )
    if not np.isfinite(given).all() or not given.any():
        raise EarndynError("The weights must be finite, and not all zero.")
    slack = 1e-8 * np.abs(given).max()
    if given.ndim == 2 and np.abs(given - given.T).max() > slack:
        raise EarndynError(
            "The weight matrix is not symmetric. Pass (W + W.T) / 2 if that is rounding."
        )
    if (given < 0).any() if given.ndim == 1 else np.linalg.eigvalsh(given)[0] < -slack:
        raise EarndynError(
            "The weights must not be negative, and a matrix must be positive semi-definite."
        )
    return given if given.ndim == 1 else (given + given.T) / 2


def _checked_variances(variances: Floats, moments: SampleMoments) -> Floats:
    if len(constant := np.flatnonzero(variances <= _NO_VARIANCE * moments._sample**2)):
        names = (
            f"({moments._cell_name(cell)}; {moments._count[cell]} people)" for cell in constant[:50]
        )
        raise EarndynError(
            f"{len(constant):,} cells have zero variance, so they would get infinite weight: "
            f"{listing(names, 3)}. Raise Design(min_count=...), or use count weights."
        )
    return variances


def _optimal(moments: SampleMoments) -> Floats:
    from scipy.linalg import cho_solve

    size = len(moments._sample)
    singular = EarndynError(
        f"The optimal weight matrix is singular, with {moments.n_people:,} people for {size:,} "
        f"moments (the smallest cell has {moments._count.min():,}). It needs far more people, or "
        "clusters, than moments in every group. Use count or diagonal weights, or fewer cells."
    )
    if moments.n_people <= size:
        raise singular
    covariance = moments._full_covariance()
    scale = 1 / np.sqrt(_checked_variances(covariance.diagonal(), moments))
    try:
        factor = np.linalg.cholesky(covariance * np.outer(scale, scale))
    except np.linalg.LinAlgError:
        raise singular from None
    if factor.diagonal().min() ** 2 < _SINGULAR:
        raise singular
    inverse = cho_solve((factor, True), np.eye(size)) * np.outer(scale, scale)
    return (inverse + inverse.T) / 2
