"""A small Lochner-Shin model with mixtures, drawn from its prior with NumPy alone."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import signal

import earndyn as ed

WAVES = np.array([1990, 1991, 1992, 1994, 1995])
ENTRY_AGE = 24
MODEL = ed.presets.lochner_shin(
    degree=2,
    ma=1,
    entry_age=ENTRY_AGE,
    permanent_var="constant",
    transitory_var="constant",
    risk_degree=1,
    risk="constant",
    positive_risk=False,
    personal="var",
)
PARTS = ("skill", "permanent", "transitory")
_SHAPE = {"mix_odds": (-0.7, 0.7), "mix_shift": (-0.3, 0.6), "mix_scale": (0.4, 0.3)}
PRIORS = {
    "skill.var": ed.Prior.inverse_gamma(6, 0.75),
    "skill.price": ed.Prior.normal(1, 0.2),
    "skill.price2": ed.Prior.normal(0, 0.2),
    "permanent.var": ed.Prior.half_normal(0.15),
    "permanent.risk": ed.Prior.normal(0, 0.4),
    "permanent.var_spread": ed.Prior.uniform(0, 1),
    "transitory.var": ed.Prior.uniform(0.03, 0.15),
    "transitory.ma": ed.Prior.normal(0.3, 0.15),
    "transitory.var_spread": ed.Prior.uniform(0, 1),
} | {f"{part}.{what}": ed.Prior.normal(*_SHAPE[what]) for part in PARTS for what in _SHAPE}


def draw_from(prior, random, size=None):
    a, b = (*prior.settings, 0)[:2]
    if prior.family == "half_normal":
        return random.normal(0, a, size) ** 2
    if prior.family == "inverse_gamma":
        return b / random.gamma(a, size=size)
    return getattr(random, prior.family)(a, b, size)


def standard_mixture(odds, shift, log_scale):
    """Weights, means and standard deviations."""
    weights = np.append(1, np.exp(odds)) / (1 + np.exp(odds).sum())
    deviations = np.append(1, np.exp(log_scale))
    means = np.append(0, shift) * deviations
    means -= weights @ means
    total = np.sqrt(weights @ (means**2 + deviations**2))
    return weights, means / total, deviations / total


def summed_likelihood(values, entry, waves, history):
    """Of one person under a random walk and an ARMA with two normals each, label by label."""
    n_years = waves[-1] - entry + 1
    lags = [1.0, *(value for name, value in values.items() if name.startswith("noise.ma["))]
    echo = signal.lfilter(lags, [1, -values.get("noise.rho", 0)], np.eye(n_years), axis=0)
    seen = ~np.isnan(history)
    responses = np.hstack([np.tri(n_years), echo])[waves[seen] - entry]
    labels = np.array(list(product(range(2), repeat=n_years * 2)))
    parts = []
    for part, own in zip(("walk", "noise"), np.split(labels, 2, axis=1)):
        table = np.array(standard_mixture(*(values[f"{part}.{what}[2]"] for what in _SHAPE)))
        table[1:] *= values[f"{part}.var"] ** 0.5
        parts.append(table[:, own])
    weights, means, deviations = np.concatenate(parts, axis=2)
    covariances = (responses * deviations[:, None] ** 2) @ responses.T
    gaps = history[seen] - means @ responses.T
    squares = (gaps * np.linalg.solve(covariances, gaps[..., None])[..., 0]).sum(axis=1)
    return weights.prod(axis=1) @ (np.exp(-squares / 2) / np.sqrt(np.linalg.det(covariances)))


def from_the_prior(people, random):
    """The true values, and a panel with a missed wave in ten."""
    truth = {
        name: draw_from(prior, random) for name, prior in PRIORS.items() if "price" not in name
    }
    entry = random.integers(1987, 1991, people)
    years = np.arange(1987, WAVES[-1] + 1)

    def standard(part, shape):
        weights, means, deviations = standard_mixture(*(truth.pop(f"{part}.{x}") for x in _SHAPE))
        truth[f"{part}.skew"] = weights @ (means**3 + 3 * means * deviations**2)
        which = random.choice(2, shape, p=weights)
        return np.sqrt(truth[f"{part}.var"]) * random.normal(means[which], deviations[which])

    def shocks(part):
        spread = truth[f"{part}.var_spread"]
        own = random.lognormal(-(spread**2) / 2, spread, (people, 1))
        return np.sqrt(own) * standard(part, (people, len(years))) * (years >= entry[:, None])

    skill = standard("skill", (people, 1))
    walk = np.cumsum(shocks("permanent") * (1 + truth["permanent.risk"] * skill), axis=1)
    passing = shocks("transitory")
    truth["transitory.ma[1]"] = ma = truth.pop("transitory.ma")
    at = WAVES - years[0]
    values = walk[:, at] + passing[:, at] + ma * passing[:, at - 1]
    for family, base, feature in (
        ("skill.price", 1.0, skill),
        ("skill.price2", 0.0, skill**2 - truth["skill.var"]),
    ):
        prices = np.append(base, draw_from(PRIORS[family], random, len(WAVES) - 1))
        truth[f"{family}[{WAVES[-1]}]"] = prices[-1]
        values = values + prices * feature
    person, wave = np.nonzero(random.random(values.shape) > 0.1)
    age = WAVES[wave] - entry[person] + ENTRY_AGE
    frame = pd.DataFrame({"id": person, "year": WAVES[wave], "age": age, "y": values[person, wave]})
    return truth, ed.Panel(frame, id="id", year="year", age="age", residual="y", min_count=1)
