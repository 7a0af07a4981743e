"""Dense linear algebra that may take seconds, and must not keep Ctrl-C waiting."""

from typing import Any

import numpy as np

from earndyn.support.arrays import Floats
from earndyn.support.runtime import interruptible

_LARGEST_BLOCK = 1000


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    return interruptible(10.0 * len(matrix) ** 3, np.linalg.eigh, matrix)


def eigvalsh(matrix: Floats) -> Floats:
    return interruptible(4.0 * len(matrix) ** 3, np.linalg.eigvalsh, matrix)


def cholesky(matrix: Floats) -> Floats:
    return interruptible(1.0 * len(matrix) ** 3, np.linalg.cholesky, matrix)


def product(left: Any, right: Any) -> Any:
    """Either may be sparse, where an operation takes some twenty times as long."""
    if hasattr(left, "nnz") or hasattr(right, "nnz"):
        operations = 20.0 * min(left.size * right.shape[-1], right.size * left.shape[0])
    else:
        operations = 2.0 * left.size * (right.shape[-1] if right.ndim > 1 else 1)
    return interruptible(operations, lambda: left @ right)


def inverse_from(factor: Floats) -> Floats:
    """Of L L', from L. SciPy's routine holds the interpreter, so it gets only small blocks."""
    root = _triangular_inverse(factor)
    return product(root.T, root)


def well_conditioned_inverse(matrix: Floats, tolerance: float) -> Floats | None:
    """Invert a symmetric matrix if its eigenvalues are all surely over `tolerance` times the
    largest. Otherwise return None. This takes a fraction of the time that eigenvalues do."""
    try:
        inverse = inverse_from(cholesky(matrix)) if matrix.size else matrix
    except np.linalg.LinAlgError:
        return None
    # A 1-norm is at least the largest eigenvalue.
    own, other = (np.abs(each).sum(axis=0).max(initial=0) for each in (matrix, inverse))
    return inverse if own * other * tolerance < 1 else None


def _triangular_inverse(factor: Floats) -> Floats:
    from scipy.linalg import lapack

    if len(factor) <= _LARGEST_BLOCK:
        return lapack.dtrtri(factor, lower=True)[0]
    half = len(factor) // 2
    inverse = np.zeros(factor.shape)
    top = inverse[:half, :half] = _triangular_inverse(factor[:half, :half])
    bottom = inverse[half:, half:] = _triangular_inverse(factor[half:, half:])
    inverse[half:, :half] = -product(bottom, product(factor[half:, :half], top))
    return inverse
