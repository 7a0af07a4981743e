"""Simulates the extract's floor on earnings, and shocks that have a long lower tail."""

from collections.abc import Callable

import numpy as np

import earndyn as ed

DOLLARS_AN_HOUR = 5
Shocks = Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]


def left_skewed(skewness: float) -> Shocks:
    """Return a sampler of mirrored gamma shocks with mean 0, variance 1 and this skewness."""
    gamma_shape = 4 / skewness**2

    def draw(generator: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return (gamma_shape - generator.gamma(gamma_shape, size=shape)) / np.sqrt(gamma_shape)

    return draw


def with_floor(simulated: ed.Panel, extract: ed.Panel) -> ed.Panel:
    """Drop the simulated person-years that the extract's floor on earnings would have dropped.

    A simulated residual is added to the first-stage mean of the same row of the extract. The floor
    is $5 times the hours that the man and his wife worked in that row. Residuals are then taken
    again. They are not trimmed, because the papers' estimates describe data already trimmed.
    """
    rows = extract.to_frame(["earnhours_hh", "educ"])
    rows["mean"] = rows.pop("log_earnings") - rows.pop("residual")
    rows = rows.merge(simulated.to_frame()[["id", "year", "residual"]], on=["id", "year"])
    rows["simulated"] = rows["mean"] + rows.pop("residual")
    rows = rows[rows["simulated"] >= np.log(DOLLARS_AN_HOUR * rows["earnhours_hh"])]
    panel = ed.Panel(rows, id="id", year="year", age="age", log_earnings="simulated", min_count=1)
    return panel.residualize("C(educ) * poly(age, 2)", by="year")
