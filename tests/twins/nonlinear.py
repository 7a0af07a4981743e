"""Processes with known persistence, and the recipe of Arellano, Blundell and Bonhomme in NumPy."""

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermevander
from scipy.special import ndtri

import earndyn as ed
from earndyn.estimators.nonlinear.regression import quantile_regression

RANKS = np.arange(1, 12) / 12
RHO = {"AR(1)": 0.9, "random walk": 1.0}


def simulated(kind, people, seed, gaps=0.0, waves=6):
    """A data frame of biennial residuals, and the true persistence at the surface's cells."""
    random = np.random.default_rng(seed)
    eta = np.empty((people, waves))
    eta[:, 0] = 0.4 * random.standard_normal(people)
    for t in range(1, waves):
        past, u = eta[:, t - 1], random.standard_normal(people)
        spread = 0.08 + 0.09 * np.logaddexp(0, -np.sign(u) * past / 0.3)
        eta[:, t] = RHO[kind] * past + 0.17 * u if kind in RHO else 0.95 * past + u * spread
    noise = 0.2 * random.standard_normal(eta.shape)
    if kind == "random walk":  # Its noise has heavy tails, as the PSID's has.
        noise *= np.where(random.random(eta.shape) < 0.15, 2.7, 0.55)
    person, t = np.nonzero(random.random(eta.shape) >= gaps)
    age = random.integers(25, 51, people)[person] + 2 * t
    frame = pd.DataFrame({"id": person, "year": 1998 + 2 * t, "age": age})
    points, u = np.quantile(eta[:, :-1], RANKS)[:, None], ndtri(RANKS)
    truth = 0.95 - 0.3 * np.abs(u) / (1 + np.exp(np.sign(u) * points / 0.3))
    return frame.assign(y=(eta + noise)[person, t]), np.full((11, 11), RHO.get(kind, truth))


def panel_from(frame, **more):
    return ed.Panel(frame, **{"id": "id", "age": "age", "residual": "y"} | more)


def log_density(x, knots, rates):
    """The log density, up to a constant, of a law with these knots in its last axis."""
    knots = np.sort(knots, axis=-1)
    below = (knots <= x[:, None]).sum(axis=1)
    rows, right = np.arange(len(x)), below.clip(1, 10)
    inside = -np.log(knots[rows, right] - knots[rows, right - 1] + 1e-12)
    lower = np.log(rates[0]) - rates[0] * (knots[:, 0] - x)
    upper = np.log(rates[1]) - rates[1] * (x - knots[:, -1])
    return np.where(below == 0, lower, np.where(below == 11, upper, inside))


class Recipe:
    """The authors' stochastic EM for a balanced panel: 200 sweeps, then 33 exact regressions."""

    def __init__(self, y, ages, seed):
        self.y, self.random = y, np.random.default_rng(seed)
        self.of_age = hermevander((ages - ages.mean()) / ages.std(ddof=1), 2)
        self.mean, self.deviation = y.mean(), y.std(ddof=1)
        self.eta = 0.8 * y + 0.1 * self.random.standard_normal(y.shape)
        self.maximise()

    def terms(self, past, of_age):
        of_past = hermevander((past - self.mean) / self.deviation, 3)
        return (of_past[:, :, None] * of_age[:, None]).reshape(len(past), -1)

    def maximise(self):
        of_age, eta = self.of_age, self.eta
        regressions = [
            (self.terms(eta[:, :-1].ravel(), of_age[:, 1:].reshape(-1, 3)), eta[:, 1:].ravel()),
            (of_age[:, 0], eta[:, 0]),
            (of_age.reshape(-1, 3), (self.y - eta).ravel()),
        ]
        self.laws = []
        for x, outcome in regressions:
            b = np.array([quantile_regression(x, outcome, np.ones(len(x)), r) for r in RANKS]).T
            beyond = x @ b[:, 0] - outcome, outcome - x @ b[:, -1]
            self.laws.append((b, [1 / each[each > 1e-8].mean() for each in beyond]))
        b, rates = self.laws[2]
        b -= b.mean(axis=1, keepdims=True)
        b[0] -= (1 / rates[1] - 1 / rates[0]) / 12

    def iterate(self, sweeps=200):
        (people, waves), eta, of_age = self.y.shape, self.eta, self.of_age
        (b, rates), (first, first_rates), (noise, noise_rates) = self.laws
        entry_knots, noise_knots = of_age[:, 0] @ first, of_age @ noise

        def own(t, x, past):
            if t == 0:
                return log_density(x, entry_knots, first_rates)
            return log_density(x, self.terms(past, of_age[:, t]) @ b, rates)

        def of_noise(t, x):
            return log_density(self.y[:, t] - x, noise_knots[:, t], noise_rates)

        # The densities at the current draws are kept, so that only a proposal's are computed.
        owns = [own(t, eta[:, t], eta[:, t - 1]) for t in range(waves)] + [np.zeros(people)]
        noises = [of_noise(t, eta[:, t]) for t in range(waves)]
        for _ in range(sweeps):
            for t in range(waves):
                x = eta[:, t] + 0.2 * self.random.standard_normal(people)
                following = own(t + 1, eta[:, t + 1], x) if t + 1 < waves else owns[-1]
                new = x, own(t, x, eta[:, t - 1]), following, of_noise(t, x)
                old = eta[:, t], owns[t], owns[t + 1], noises[t]
                accepted = np.log(self.random.random(people)) < sum(new[1:]) - sum(old[1:])
                for current, proposed in zip(old, new):
                    current[accepted] = proposed[accepted]
        self.maximise()
