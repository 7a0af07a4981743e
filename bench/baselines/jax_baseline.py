"""Baseline (b): the model in jit-compiled JAX, forward derivatives, and SciPy's least_squares."""

from functools import partial

import numpy as np
from scipy.optimize import OptimizeResult, least_squares

from tests.twins.lochner_shin import LochnerShin


class JaxFit:
    """Compiles when it is made, so that compile time is never measured."""

    def __init__(self, model: LochnerShin, start: np.ndarray) -> None:
        import jax

        jax.config.update("jax_enable_x64", True)
        moments = partial(model.moments, xp=jax.numpy)
        self.moments, self.jacobian = jax.jit(moments), jax.jit(jax.jacfwd(moments))
        np.asarray(self.moments(start)), np.asarray(self.jacobian(start))
        self.lower = np.array(
            [
                0.0 if "var" in name else 0.5 if "weight" in name else -np.inf
                for name in model.names()
            ]
        )
        self.upper = np.array([0.999 if "weight" in name else np.inf for name in model.names()])

    def __call__(self, start: np.ndarray, sample: np.ndarray, counts: np.ndarray) -> OptimizeResult:
        root = np.sqrt(counts)
        return least_squares(
            lambda x: root * (np.asarray(self.moments(x)) - sample),
            start,
            lambda x: root[:, None] * np.asarray(self.jacobian(x)),
            (self.lower, self.upper),
            x_scale="jac",
        )
