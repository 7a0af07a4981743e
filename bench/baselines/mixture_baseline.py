"""The textbook Gibbs sampler for cubic prices, a random walk and white noise, all mixtures.

It is vectorised over people. Skill is drawn with the walk integrated out by a Kalman filter, the
walk by a backward pass, and prices, labels and mixtures from their conjugate distributions.
"""

import numpy as np
import pandas as pd


class Mixture:
    def __init__(self, variance: float, random: np.random.Generator) -> None:
        self.random, self.scale = random, variance
        self.weights, self.means = np.array([0.6, 0.3, 0.1]), np.zeros(3)
        self.variances = variance * np.array([0.5, 1.2, 3.0])

    def heights(self, x: np.ndarray) -> np.ndarray:
        gaps = (x[..., None] - self.means) ** 2 / self.variances
        return self.weights / np.sqrt(self.variances) * np.exp(-gaps / 2) + 1e-300

    def update(self, x: np.ndarray) -> np.ndarray:
        """Draws the labels, which it gives, and then itself."""
        random, below = self.random, self.heights(x).cumsum(axis=1)
        labels = (below[:, :-1] < random.random((len(x), 1)) * below[:, -1:]).sum(axis=1)
        counts = np.bincount(labels, minlength=3) + 1.0
        means = np.bincount(labels, x, 3) / counts
        squares = np.bincount(labels, (x - means[labels]) ** 2, 3) + 2 * self.scale
        self.weights = random.dirichlet(counts)
        self.variances = squares / random.chisquare(counts + 2)
        self.means = random.normal(means, np.sqrt(self.variances / counts))
        return labels

    def summary(self) -> tuple[float, float]:
        gaps = self.means - self.weights @ self.means
        variance = self.weights @ (gaps**2 + self.variances)
        return variance, self.weights @ (gaps**3 + 3 * gaps * self.variances) / variance**1.5


def sample(frame: pd.DataFrame, entry_age: int, base_year: int, sweeps: int) -> pd.DataFrame:
    random = np.random.default_rng(0)
    person = np.unique(frame["id"], return_inverse=True)[1]
    waves, wave = np.unique(frame["year"], return_inverse=True)
    at = frame["age"].to_numpy() - entry_age, person
    seen = np.zeros((at[0].max() + 1, person.max() + 1), dtype=bool)
    seen[at] = True
    alive = np.maximum.accumulate(seen[::-1])[::-1]
    y = frame["residual"].to_numpy()
    parts = {"skill": 0.12, "permanent": 0.007, "transitory": 0.12}
    of_skill, of_steps, of_noise = mixtures = [Mixture(v, random) for v in parts.values()]
    skill = 0.6 * np.bincount(person, y) / np.bincount(person)
    prices = np.tile([0.0, 1, 0, 0], (len(waves), 1))
    step_labels, noise_labels = np.zeros(seen.shape, dtype=int), np.zeros(len(y), dtype=int)
    # Prices move from year to year much as the sieve's prior has them.
    steps = np.append(1.0, 0.04 * 0.2 ** np.arange(3) * y.std() / 0.12 ** (np.arange(1, 4) / 2))
    draws = []
    for _ in range(sweeps):
        drift, step = of_steps.means[step_labels], of_steps.variances[step_labels]
        noise, gaps = np.ones(seen.shape), np.zeros((2, *seen.shape))
        noise[at] = of_noise.variances[noise_labels]
        pair = np.stack([skill, skill + 0.25 * random.standard_normal(len(skill))])
        for gap, own in zip(gaps, pair):
            priced = np.polynomial.polynomial.polyval(own[person], prices[wave].T, tensor=False)
            gap[at] = y - priced - of_noise.means[noise_labels]
        height = np.log(of_skill.heights(pair).sum(axis=-1))
        mean, spread = np.zeros(pair.shape), np.zeros(len(skill))
        means, spreads = np.zeros(gaps.shape), np.zeros(seen.shape)
        for t in range(len(seen)):
            mean, spread = mean + drift[t], spread + step[t]
            weight, surprise = seen[t] / (spread + noise[t]), gaps[:, t] - mean
            height -= weight * surprise**2 / 2
            means[:, t] = mean = mean + spread * weight * surprise
            spreads[t] = spread = spread * (1 - spread * weight)
        moves = np.log(random.random(len(skill))) < height[1] - height[0]
        skill, means = np.where(moves, pair[1], pair[0]), np.where(moves, means[1], means[0])
        walk = means + np.sqrt(spreads) * random.standard_normal(seen.shape)
        for t in range(len(seen) - 2, -1, -1):
            ahead = (
                walk[t] + drift[t + 1] + np.sqrt(step[t + 1]) * random.standard_normal(len(skill))
            )
            walk[t] += spreads[t] / (spreads[t] + step[t + 1]) * (walk[t + 1] - ahead)

        powers, precision = np.vander(skill, 4, increasing=True)[person], 1 / noise[at]
        left = y - walk[at] - of_noise.means[noise_labels]
        for w in np.flatnonzero(waves != base_year):
            rows = wave == w
            weighted = powers[rows].T * precision[rows]
            near = [v for v in (w - 1, w + 1) if 0 <= v < len(waves)]
            pulls = 1 / np.outer(np.abs(waves[near] - waves[w]), steps**2)
            covariance = np.linalg.inv(weighted @ powers[rows] + np.diag(pulls.sum(axis=0)))
            centre = covariance @ (weighted @ left[rows] + (pulls * prices[near]).sum(axis=0))
            prices[w] = random.multivariate_normal(centre, covariance)
        of_skill.update(skill)
        step_labels[alive] = of_steps.update(np.diff(walk, axis=0, prepend=0)[alive])
        noise_labels = of_noise.update(y - walk[at] - (powers * prices[wave]).sum(axis=1))
        draws.append([x for mixture in mixtures for x in mixture.summary()])
    return pd.DataFrame(draws, columns=[f"{part}.{x}" for part in parts for x in ("var", "skew")])
