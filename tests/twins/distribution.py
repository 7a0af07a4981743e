"""The process and the moments of Guvenen, Karahan, Ozkan and Song (2021), in plain NumPy."""

import numpy as np

TENS = list(range(10, 100, 10))


def earnings_from(values, draws):
    """Earnings as ages by people, from the benchmark's parameters and earndyn's layout of draws."""
    (first, second, start), v = draws.traits, values
    level = v["profile.sd_level"] * first
    correlation = v["profile.corr"]
    slope = v["profile.sd_slope"] * (correlation * first + np.sqrt(1 - correlation**2) * second)

    def shock(name, normal, uniform):
        p, mean, wide, narrow = (v[f"{name}.{what}"] for what in ("prob", "mean", "sd_1", "sd_2"))
        return np.where(uniform < p, mean + wide * normal, -p * mean / (1 - p) + narrow * normal)

    z, rows = v["persistent.sd_initial"] * start, []
    a, b, c, d = (v[f"nonemployment.{k}"] for k in ("constant", "age", "persistent", "interaction"))
    for age, drawn in enumerate(draws.yearly):
        t = (age + 1) / 10
        z = v["persistent.rho"] * z + shock("persistent", *drawn[:2])
        mean = v["profile.constant"] + v["profile.linear"] * t + v["profile.quadratic"] * t**2
        lost = np.minimum(drawn[5] / v["nonemployment.rate"], 1) * (
            drawn[4] < a + b * t + (c + d * t) * z
        )
        rows.append(
            (1 - lost) * np.exp(mean + level + slope * t + z + shock("transitory", *drawn[2:4]))
        )
    return np.minimum(rows, 20_000).astype(float)


def groups(keys, cuts):
    """The positions in each rank group, by the percentile at which it ends."""
    order = np.argsort(keys)[: np.count_nonzero(~np.isnan(keys))]
    return dict(zip([*cuts, 100], np.split(order, [len(order) * cut // 100 for cut in cuts])))


def shape_of(x):
    x = x[~np.isnan(x)]
    x = x - x.mean()
    square = x * x
    s = np.sqrt(square.sum() / (len(x) - 1))
    return np.array([s, (square * x).mean() / s**3, (square * square).mean() / s**4])


def shared_means(changes):
    """Each shock cell's mean changes. People with equal shocks are shared among their cells."""
    changes = changes[:, np.argsort(changes[0])]
    n, known = changes.shape[1], ~np.isnan(changes)
    edges = np.flatnonzero(np.r_[True, np.diff(changes[0]) != 0, True])
    cuts = [n * cut // 100 for cut in (0, 2, 5, 10, 30, 50, 70, 90, 95, 98, 100)]
    sums = np.pad(np.cumsum([np.where(known, changes, 0), known], axis=2), ((0, 0), (0, 0), (1, 0)))
    totals, counts = np.diff(
        [[np.interp(cuts, edges, row[edges]) for row in part] for part in sums]
    )
    return dict(zip((2, 5, 10, 30, 50, 70, 90, 95, 98, 100), (totals / counts).T))


class Lives:
    """Earnings at the ages 25 to 60, with NaN where they are not known."""

    def __init__(self, y, floor):
        self.y, self.floor, self.works, seen = y, floor, y >= floor, ~np.isnan(y)
        self.logs = np.log(np.where(self.works, y, np.nan))
        means = np.exp(np.nanmean(self.logs, axis=1))[:, None]
        self.x, self.floored = y / means, np.maximum(y, floor)
        self.recent = np.full(y.shape, np.nan)
        for h in range(2, len(y)):
            past = slice(max(h - 4, 0), h + 1)
            is_ranked = self.works[h] & (self.works[past].sum(axis=0) >= 3)
            total, usual = np.nansum(self.floored[past], axis=0), means[past, 0] @ seen[past]
            self.recent[h, is_ranked] = total[is_ranked] / usual[is_ranked]

    def arc(self, ages, lead):
        now, later = slice(*ages), slice(ages[0] + lead, ages[1] + lead)
        total = np.where(self.works[now] | self.works[later], self.x[now] + self.x[later], np.nan)
        return 2 * (self.x[later] - self.x[now]) / total

    def papers_moments(self):
        found = {
            f"variance[age={25 + h}]": v for h, v in enumerate(np.nanvar(self.logs, 1, ddof=1))
        }
        for number, (low, high) in enumerate([(2, 5), *((h, h + 5) for h in range(5, 30, 5))]):
            ranked = groups(self.recent[low:high].ravel(), [1, *TENS, 95, 99])
            for horizon in (1, 5):
                changes = self.arc((low + 1, high + 1), horizon).ravel()
                for rank, places in ranked.items():
                    index = f"[horizon={horizon},age={(27, 35, 45)[number // 2]},rank={rank}]"
                    for name, value in zip(
                        ("sd", "skewness", "kurtosis"), shape_of(changes[places])
                    ):
                        found[f"arc_{name}{index}"] = found.get(f"arc_{name}{index}", 0) + value / 2
        for low, high in ((2, 10), (10, 25)):
            changes = np.array([self.arc((low, high), lead) for lead in (1, 2, 3, 4, 6, 11)])
            changes = (changes - np.nanmean(changes, axis=2, keepdims=True)).reshape(6, -1)
            ranked = groups(self.recent[low:high].ravel(), [5, 10, 30, 50, 70, 90, 95])
            for rank, places in ranked.items():
                places = places[~np.isnan(changes[0, places])]
                for shock, means in shared_means(changes[:, places]).items():
                    index = f"age={25 + low},rank={rank},shock={shock}]"
                    names = ["shock[", *(f"response[horizon={k}," for k in (1, 2, 3, 5, 10))]
                    found |= {name + index: mean for name, mean in zip(names, means)}
        seen, worked = (~np.isnan(self.y)).sum(axis=0), self.works.sum(axis=0)
        is_attached = (seen >= 27) & (36 * worked >= 15 * seen)
        lifetime = np.where(is_attached, np.nansum(self.floored, axis=0) / seen.clip(1), np.nan)
        for rank, places in groups(lifetime, [1, 5, *TENS, 95, 97, 99]).items():
            for h in range(0, 36, 5):
                found[f"lifetime_earnings[age={25 + h},rank={rank}]"] = np.nanmean(
                    self.floored[h, places]
                )
        years = np.floor(36 * worked[seen >= 27] / seen[seen >= 27] + 0.5)
        return found | {f"years_worked[at_most={k}]": 100 * (years <= k).mean() for k in range(36)}

    def robust_measures(self, births):
        found, logs = {}, self.logs - np.nanmean(self.logs, axis=1, keepdims=True)
        age = np.broadcast_to(np.arange(25, 61)[:, None], logs.shape)
        rank = np.zeros(logs.size + logs.shape[1], dtype=int)
        for name, places in groups(self.recent.ravel(), TENS).items():
            rank[places + logs.shape[1]] = name  # The rank of the year before.
        labels = {"age": age, "year": age + births, "rank": rank[: logs.size].reshape(logs.shape)}
        for k in (1, 5):
            changes = logs[k:] - logs[:-k]
            cells = {"": changes}
            for by, values in labels.items():
                cells |= {f",{by}={v}": changes[values[:-k] == v] for v in np.unique(values) if v}
            for index, cell in cells.items():
                if len(cell := cell[~np.isnan(cell)]) >= 5:
                    p = np.percentile(cell, [2.5, 10, 25, 50, 75, 90, 97.5], method="inverted_cdf")
                    gap = p[5] - p[1]
                    values = (
                        *shape_of(cell),
                        gap,
                        (p[5] + p[1] - 2 * p[3]) / gap,
                        (p[6] - p[0]) / (p[4] - p[2]),
                    )
                    names = ("sd", "skewness", "kurtosis", "p90_p10", "kelley", "crow_siddiqui")
                    found |= {f"{name}[horizon={k}{index}]": v for name, v in zip(names, values)}
        return found
