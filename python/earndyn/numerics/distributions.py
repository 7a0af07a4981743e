"""The distributions of test statistics."""

import numpy as np

from earndyn.numerics import dense
from earndyn.numerics.tolerances import AGREEMENT, ROUNDING
from earndyn.support.arrays import Floats
from earndyn.support.errors import EarndynError

# The moment generating function has its first pole at one half.
_BELOW_POLE = 0.5 - 1e-14
# Relative to the integrand's peak, so that far tails keep their digits.
_INTEGRATION_ERROR = 1e-11


def normal_quantile(level: float) -> float:
    """Return the two-sided normal critical value for a confidence level, such as 1.96 for 0.95."""
    from statistics import NormalDist

    if not isinstance(level, float) or not 0 < level < 1:
        raise EarndynError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def weighted_chi2_tail(statistic: float, weights: Floats) -> float:
    """Return P(sum of weights * independent chi-squared(1) variables > statistic).

    This inverts the moment generating function along a parabola through the saddle point, which
    keeps the relative accuracy far into the tail.
    """
    from scipy.integrate import quad
    from scipy.optimize import brentq

    weights = weights[weights > ROUNDING * weights.max(initial=0)]
    if not len(weights) or statistic <= ROUNDING * weights.max():
        return 1.0
    x = statistic / weights.max()
    w = weights / weights.max()
    # The saddle point of the whole integrand, whose 1/s keeps it away from zero.
    upper = x > w.sum()
    bracket = (ROUNDING, _BELOW_POLE) if upper else (-(len(w) + 2) / x - 1, -ROUNDING)
    if x > 1 / ROUNDING:
        return 0.0
    saddle = brentq(lambda s: (w / (1 - 2 * w * s)).sum() - x - 1 / s, *bracket)
    width = 1 / np.sqrt((2 * (w / (1 - 2 * w * saddle)) ** 2).sum() + 1 / saddle**2)
    bend = 0.25 * width / (0.5 - saddle)

    def log_integrand(s: complex) -> complex:
        return complex(-0.5 * np.log(1 - 2 * w * s).sum() - s * x)

    peak = log_integrand(complex(saddle)).real

    def integrand(t: float) -> float:
        s = saddle + width * (bend * t * t + 1j * t)
        return float((np.exp(log_integrand(s) - peak) * (1 - 2j * bend * t) * width / s).real)

    area = (
        np.exp(peak)
        * quad(integrand, 0, np.inf, epsabs=_INTEGRATION_ERROR, limit=200, full_output=True)[0]
        / np.pi
    )
    return float(np.clip(area if upper else 1 + area, 0, 1))


def quadratic_form_weights(form: Floats, covariance: Floats) -> Floats:
    """Return the weights that make z' form z a weighted sum of chi-squared(1) variables.

    z is normal with mean zero and the given covariance. The largest weight comes first.
    """
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    values, vectors = dense.eigh(covariance / np.outer(scale, scale))
    root = scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    return dense.eigvalsh(dense.product(dense.product(root.T, form), root))[::-1]


def hotelling_pvalue(statistic: float, degrees: int, units: int) -> tuple[float, str]:
    """Return a Wald statistic's p-value and distribution, if few units estimate its covariance.

    The units are clusters or resamples, and the distribution is Hotelling's T-squared.
    """
    from scipy.special import fdtrc

    rest = units - degrees
    pvalue = fdtrc(degrees, rest, statistic * rest / (degrees * (units - 1)))
    return float(pvalue), f"F({degrees}, {rest}) after scaling"


def wald_statistic(gap: Floats, covariance: Floats) -> tuple[float, int]:
    """Return the Wald statistic gap' inverse(covariance) gap, and its degrees of freedom.

    A singular covariance gets a pseudo-inverse, so redundant restrictions count once.
    """
    scale = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(scale, scale)
    if (inverse := dense.well_conditioned_inverse(correlation, AGREEMENT)) is not None:
        return float((gap / scale) @ inverse @ (gap / scale)), len(gap)
    values, vectors = dense.eigh(correlation)
    kept = values > AGREEMENT * values.max()
    return float((np.square((gap / scale) @ vectors[:, kept]) / values[kept]).sum()), int(
        kept.sum()
    )
