"""Simulated ARCH panels, and Meghir and Pistaferri's own instruments for comparison."""

import numpy as np
import pandas as pd

_BURN_IN = 25


def shocks(random, people, variances, arch, person_sd, skew=0.0, spiky=False):
    """People by years. Person effects are additive, with mean zero, and keep variances positive."""
    levels = np.concatenate([np.full(_BURN_IN, variances[0]), variances])
    own = person_sd * np.mean(variances) * random.choice([-1, 1], people)
    drawn = np.zeros((people, len(levels)))
    for year, level in enumerate(levels):
        standard = random.standard_normal(people)
        if skew:
            standard = random.standard_gamma(4 / skew**2, people) * skew / 2 - 2 / skew
        if spiky:  # An excess kurtosis of 10, much as in real earnings.
            standard *= np.where(random.random(people) < 0.1, 6.5, 0.35 / 0.9) ** 0.5
        variance = (1 - arch) * (level + own) + arch * drawn[:, year - 1] ** 2
        drawn[:, year] = np.sqrt(variance) * standard
    return drawn[:, _BURN_IN:]


def panel_values(
    people,
    arch=(0.0, 0.0),
    person_sd=(0.0, 0.0),
    *,
    years=12,
    ma=0.3,
    skew=0.0,
    spiky=False,
    missing=0.0,
    seed=0,
):
    """People by years, with NaN where missing. Both variances grow by half over the years."""
    random = np.random.default_rng(seed)
    growth = np.linspace(0.8, 1.2, years + 1)
    permanent, transitory = (
        shocks(random, people, level * growth, *own, skew, spiky)
        for level, *own in zip((0.03, 0.05), arch, person_sd)
    )
    values = permanent.cumsum(axis=1)[:, 1:] + transitory[:, 1:] + ma * transitory[:, :-1]
    values += random.normal(0, 0.4, (people, 1))
    return np.where(random.random(values.shape) < missing, np.nan, values)


def frame_of(values):
    person, year = np.nonzero(~np.isnan(values))
    return pd.DataFrame({"id": person, "year": 1990 + year, "y": values[person, year]})


def lagged_instruments(values, ma=1):
    """Permanent and transitory ARCH, from differenced conditional moments and the latest squared
    change that is dated before all shocks in them."""
    changes = np.diff(values, axis=1)
    reach = ma + 1
    around = np.lib.stride_tricks.sliding_window_view(changes, 2 * reach + 1, axis=1).sum(axis=2)
    found = []
    for proxy in (changes[:, reach:-reach] * around, changes[:, reach:] * changes[:, :-reach]):
        steps = np.diff(proxy, axis=1)
        instrument = changes[:, : steps.shape[1] - 2] ** 2
        instrument = instrument - np.nanmean(instrument, axis=0)
        later, earlier = instrument * steps[:, 2:], instrument * steps[:, 1:-1]
        both = ~np.isnan(later + earlier)
        found.append(later[both].sum() / earlier[both].sum())
    return found
