"""The Lochner-Shin model's moments, from the formulas of its appendix.

`xp` is NumPy or jax.numpy, so the benchmark's JAX baseline is this same code.
"""

import math

import numpy as np


class LochnerShin:
    def __init__(self, waves, births, cells, mix, degree, base_year, ma=3, entry_age=20):
        self.waves, self.degree, self.ma = waves, degree, ma
        self.base = int(np.searchsorted(waves, base_year))
        self.blocks = []
        years = np.arange(min(births) + entry_age - ma, waves[-1] + 1)
        self.interpolation = np.column_stack(
            [np.interp(years, waves, row) for row in np.eye(len(waves))]
        )
        entered = mix @ (np.array(births)[:, None] + entry_age <= years)
        for order in (2, 3)[: 1 + (cells[:, 4] >= 0).any()]:
            own = (cells[:, 4] >= 0) == (order == 3)
            index = cells[own, 2 : 2 + order].T
            earliest = waves[index[-1]]
            shock = earliest[:, None] - np.arange(ma + 1) - years[0]
            lags = np.minimum(waves[index][:, :, None] - years[shock], ma + 1)
            permanent = (entered[own] * (years <= earliest[:, None])) @ self.interpolation
            self.blocks.append(
                (index, permanent, shock, np.take_along_axis(entered[own], shock, axis=1), lags)
            )

    def names(self):
        priced = [wave for number, wave in enumerate(self.waves) if number != self.base]
        skill = (
            ["var"]
            if self.degree == 1
            else ["mix_weight", "mix_mean[2]", "mix_var[1]", "mix_var[2]"]
        )
        names = [f"skill.{what}" for what in skill]
        names += [
            f"skill.{what}[{wave}]"
            for what in ("price", "price2", "price3")[: self.degree]
            for wave in priced
        ]
        for what in ("var", "third")[: len(self.blocks)]:
            names += [
                f"{part}.{what}[{wave}]"
                for part in ("permanent", "transitory")
                for wave in self.waves
            ]
        return names + [f"transitory.ma[{j + 1}]" for j in range(self.ma)]

    def _skill_moments(self, x, xp):
        if self.degree == 1:
            return xp.stack([1 + 0 * x[0], 0 * x[0], x[0], 0 * x[0]]), x[1:]
        weight, minor, *variances = x[:4]
        means = -minor * (1 - weight) / weight, minor
        raw = [
            sum(
                share
                * math.comb(k, 2 * j)
                * math.prod(range(2 * j - 1, 0, -2))
                * mean ** (k - 2 * j)
                * variance**j
                for share, mean, variance in zip((weight, 1 - weight), means, variances)
                for j in range(k // 2 + 1)
            )
            for k in range(3 * self.degree + 1)
        ]
        return xp.stack(raw), x[4:]

    def moments(self, x, xp=np):
        raw, x = self._skill_moments(x, xp)
        size, powers = len(self.waves), np.arange(self.degree + 1)
        free, x = (
            x[: self.degree * (size - 1)].reshape(self.degree, -1).T,
            x[self.degree * (size - 1) :],
        )
        prices = xp.concatenate([free[: self.base], np.eye(1, self.degree), free[self.base :]])
        prices = xp.concatenate([-(prices @ raw[1 : self.degree + 1])[:, None], prices], axis=1)
        responses = xp.concatenate([np.ones(1), x[len(x) - self.ma :], np.zeros(1)])
        found = []
        for number, (index, permanent, shock, entered, lags) in enumerate(self.blocks):
            walk, noise = x[2 * number * size : 2 * (number + 1) * size].reshape(2, size)
            skill = raw[sum(np.ix_(*[powers] * len(index)))]
            for _ in index:
                skill = xp.tensordot(skill, prices, axes=(0, 1))
            transitory = (
                entered * (self.interpolation @ noise)[shock] * responses[lags].prod(axis=0)
            ).sum(axis=1)
            found.append(skill[tuple(index)] + permanent @ walk + transitory)
        return xp.concatenate(found)

    def jacobian(self, x):
        """By complex steps, which are exact to rounding."""
        return np.column_stack(
            [self.moments(x + 1e-30j * step).imag * 1e30 for step in np.eye(len(x))]
        )
