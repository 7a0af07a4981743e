"""The moments that a simulation is to match, and its deviations from them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from earndyn.estimators.simulated.layout import (
    GROUPINGS,
    NONE,
    OF_ARC_CHANGES,
    OF_IMPULSES,
    OF_LIFETIMES,
    OF_LOG_CHANGES,
    SHOCK_RANKS,
    STATISTICS,
    Key,
    Layout,
)
from earndyn.estimators.simulated.lives import Pattern
from earndyn.estimators.simulated.moments_result import DistributionEstimates
from earndyn.support.arrays import Floats, Ints
from earndyn.support.errors import EarndynError, listing, require_choice

# What is added to the denominator of a deviation, so that a moment near zero does not dominate.
_OFFSETS = {
    **dict.fromkeys((*OF_ARC_CHANGES, "skewness", "kelley"), 0.05),
    **dict.fromkeys(OF_IMPULSES, 0.0403),
    "nonemployment": 0.01,
}
_PAPERS = (*OF_ARC_CHANGES, *OF_IMPULSES, *OF_LIFETIMES, "variance")
_FEWEST_ROWS = 20
# A deviation is relative, so the noise in a share of a few people would swamp all other moments.
_FEWEST_IN_A_SHARE = 100
_WORST = 2.0  # No deviation can be larger. A moment that a simulation lacks has this one.
_USUAL_LEVEL = 20.0  # Typical earnings over the floor, where no moment gives their level.


def set_of(key: Key) -> str:
    """Return the name of the set that a moment belongs to. All sets weigh the same."""
    if key.statistic in OF_ARC_CHANGES:
        return f"{key.horizon}-year arc changes"
    if key.statistic in OF_IMPULSES:
        return "long responses" if key.horizon > 3 else "short responses"
    return key.statistic


class Curve(NamedTuple):
    """A published response as a function of the shock, which gives the targets in `rows`.

    `shocks` has the positions of those rows' simulated mean shocks among the layout's keys.
    """

    rows: Ints
    shocks: Ints
    x: Floats
    y: Floats

    def at(self, simulated: Floats) -> Floats:
        """Return the curve at the simulated shocks, interpolated or extended by straight lines."""
        x = simulated[self.shocks]
        right = np.searchsorted(self.x, x).clip(1, len(self.x) - 1)
        slope = (self.y[right] - self.y[right - 1]) / (self.x[right] - self.x[right - 1])
        return self.y[right - 1] + slope * (x - self.x[right - 1])


def _layout_for(keys: Sequence[Key], ages: Any, years: Any, floor: float) -> Layout:
    """Return the layout that computes no more than these moments need."""
    wanted = {
        next((by for by in GROUPINGS[1:] if getattr(key, by) != NONE), "all")
        for key in keys
        if key.statistic in OF_LOG_CHANGES
    }
    groupings = tuple(by for by in GROUPINGS if by in wanted)
    return Layout(tuple(ages), tuple(years), floor, frozenset(k.statistic for k in keys), groupings)


def _chosen(statistics: Collection[str] | None, present: Collection[str]) -> Collection[str]:
    """Check the statistics that the user chose, of which each must be present."""
    statistics = [statistics] if isinstance(statistics, str) else statistics
    for name in statistics or ():
        require_choice("statistic", name, present)
    return statistics or present


@dataclass(frozen=True, eq=False)
class Targets:
    """The data's moments, with their weights and any covariance, and how the data were observed."""

    layout: Layout
    pattern: Pattern
    keys: list[Key]
    values: Floats
    factor: Floats | None  # Its cross products are the covariance of `values`.
    given_weights: Floats | None = None
    curves: tuple[Curve, ...] = ()

    @classmethod
    def of_moments(cls, moments: DistributionEstimates, statistics: Collection[str] | None) -> Self:
        """Take a panel's moments. By default they are the paper's, as far as the panel has them."""
        counts = moments.counts.to_numpy()
        is_share = np.array([key.statistic == "years_worked" for key in moments.keys])
        is_solid = moments.identified & np.where(
            is_share, counts * moments.point / 100 >= _FEWEST_IN_A_SHARE, counts >= _FEWEST_ROWS
        )
        present = {key.statistic for key, is_used in zip(moments.keys, is_solid) if is_used}
        if statistics is None:
            # These stand in for lifetimes, and for arc changes where waves are too few for those.
            others = [] if "years_worked" in present else ["nonemployment", "geometric_mean"]
            others += [] if "arc_sd" in present else OF_LOG_CHANGES[3:]
            statistics = present.intersection([*_PAPERS, *others])
        chosen = _chosen(statistics, [name for name in STATISTICS if name in present])
        # Moments by year would repeat those by age, since the process is the same in all years.
        used = is_solid & [
            key.statistic in chosen and key.year == NONE and (key.horizon > 0 or max(key[1:]) >= 0)
            for key in moments.keys
        ]
        keys, settings = (
            [key for key, is_used in zip(moments.keys, used) if is_used],
            moments.settings,
        )
        factor = moments.details["deviations"][:, used] if settings["reps"] else None
        if moments.pooling is not None and factor is not None:
            roots, directions = np.linalg.eigh(moments.covariance[np.ix_(used, used)])
            factor = (directions * np.sqrt(roots.clip(0))).T
        floor: Any = settings["floor"]
        layout = _layout_for(keys, settings["ages"], moments.years, floor)
        return cls(layout, Pattern(*moments.details["pattern"]), keys, moments.point[used], factor)

    @classmethod
    def of_table(
        cls, rows: Mapping[Key, Floats], ages: Any, floor: float, statistics: Collection[str] | None
    ) -> Self:
        """Take published statistics, each with its value, standard error and weight or NaN."""
        chosen = _chosen(statistics, list(dict.fromkeys(key.statistic for key in rows)))
        keys = [key for key in rows if key.statistic in chosen]
        layout = _layout_for(keys, ages, ages, floor)
        table, curves = {key: rows[key] for key in keys}, []
        if not {key.shock for key in keys} <= {NONE, *SHOCK_RANKS}:
            table = {key: row for key, row in table.items() if key.statistic not in OF_IMPULSES}
            places = {key: place for place, key in enumerate(layout.keys)}
            for cell in dict.fromkeys(
                k._replace(shock=NONE) for k in keys if k.statistic == "response"
            ):
                own = [cell._replace(shock=rank) for rank in SHOCK_RANKS]
                shocks = [places.get(Key("shock", NONE, *key[2:]), 0) for key in own]
                positions = np.arange(len(table), len(table) + len(own))
                curves.append(Curve(positions, np.array(shocks), *_points_of(cell, rows)))
                table |= dict.fromkeys(own, np.array([0.0, np.nan, np.nan]))
        if unknown := [str(key) for key in table.keys() - set(layout.keys)]:
            raise EarndynError(
                f"There is no moment {listing(sorted(unknown), 3)} at the ages {ages[0]} to "
                f"{ages[1]}. A change needs horizon=1 or 5, and no moment is by year. The `table` "
                "of distribution_moments shows the ages and ranks that exist."
            )
        values, std_errors, weights = np.array(list(table.values())).T
        return cls(
            layout,
            Pattern.complete(ages),
            list(table),
            values,
            None if np.isnan(std_errors).all() else np.diag(np.nan_to_num(std_errors)),
            None if np.isnan(weights).all() else np.nan_to_num(weights, nan=1.0),
            tuple(curves),
        )

    @cached_property
    def _arrays(self) -> tuple[Ints, Floats, Floats]:
        """Each target's position among the layout's keys, its offset, and its weight's root."""
        places = {key: place for place, key in enumerate(self.layout.keys)}
        sets = pd.factorize(np.array([set_of(key) for key in self.keys]))[0]
        weights = 1 / np.bincount(sets)[sets] if self.given_weights is None else self.given_weights
        return (
            np.array([places[key] for key in self.keys]),
            np.array([_OFFSETS.get(key.statistic, 0.0) for key in self.keys]) + 1e-12,
            100 * np.sqrt(weights / weights.sum()),
        )

    def beside(self, simulated: Floats) -> tuple[Floats, Floats]:
        """Return the data's and the simulation's value of each target, from all its moments."""
        data = self.values.copy()
        for curve in self.curves:
            data[curve.rows] = curve.at(simulated)
        return data, simulated[self._arrays[0]]

    def residuals(self, simulated: Floats) -> Floats:
        """Return the weighted deviations in percent, whose length is the objective."""
        (data, model), (_, offsets, roots) = self.beside(simulated), self._arrays
        deviations = (data - model) / ((np.abs(data) + np.abs(model)) / 2 + offsets)
        return roots * np.where(np.isnan(deviations), _WORST, deviations)

    def sampling_noise(self, simulated: Floats) -> Floats:
        """Return rows whose cross products are the covariance that sampling gives the residuals."""
        if self.factor is None:
            return np.zeros((0, len(self.keys)))
        (data, model), (_, offsets, roots) = self.beside(simulated), self._arrays
        size = (np.abs(data) + np.abs(model)) / 2 + offsets
        return self.factor * np.nan_to_num(
            roots * (1 - (data - model) * np.sign(data) / (2 * size)) / size
        )

    def parts(self, squares: Floats) -> pd.Series:
        """Return the objective and its parts, from squared residuals. Their squares add up."""
        names = [k.statistic if k.statistic in OF_ARC_CHANGES else set_of(k) for k in self.keys]
        order = np.argsort([STATISTICS.index(key.statistic) for key in self.keys], kind="stable")
        parts = pd.Series(squares[order]).groupby(np.array(names)[order], sort=False).sum()
        return np.sqrt(pd.concat([pd.Series({"total": squares.sum()}), parts])).rename_axis("part")

    @property
    def level(self) -> float:
        """The log of typical earnings, which sets the range in which their level is searched."""
        is_level = [key.statistic in ("geometric_mean", "lifetime_earnings") for key in self.keys]
        levels = self.values[is_level] if any(is_level) else [_USUAL_LEVEL * self.layout.floor]
        return float(np.log(np.median(levels)))


def _points_of(cell: Key, rows: Mapping[Key, Floats]) -> tuple[Floats, Floats]:
    """Return the rising shocks and the responses of one published curve."""
    pairs = [
        (rows.get(Key("shock", NONE, *key[2:]), [np.nan])[0], row[0])
        for key, row in rows.items()
        if key._replace(shock=NONE) == cell
    ]
    points = pd.DataFrame(pairs).groupby(0, dropna=False)[1].mean()
    if len(points) < 2 or points.index.hasnans:
        raise EarndynError(
            f"The curve {cell} needs two responses or more, each with a statistic 'shock' "
            "that has the same age, rank and shock."
        )
    return points.index.to_numpy(), points.to_numpy()
