"""The split of a change in the variance among prices, each component's shocks, and the age mix.

The variance in a year depends on who is in the sample, and on the history of each yearly family up
to that year. To go from year a to year b, each of these *factors* is switched from the first year's
to the second's. A family's history is switched by moving it b - a years. A factor's part is the
mean of its effect over all the orders of switching, which is its Shapley value. The parts add up to
the change exactly.
"""

import itertools

import numpy as np
import pandas as pd

from earndyn.model.algebra.paths import taken_from
from earndyn.model.components.skill import Skill
from earndyn.model.dated import moment_nodes
from earndyn.moments.mix import AgeMix
from earndyn.projections.scenario import Derived, Scenario
from earndyn.support.arrays import Array, Floats

PRICES, AGE_MIX, TOTAL = "skill prices", "age mix", "total"


def _shapley_weights(factor: int) -> Floats:
    """Return the weight of each state of three switches in the Shapley value of one of them."""
    states = np.array(list(itertools.product((0, 1), repeat=3)))
    others_agree = np.delete(states, factor, axis=1).sum(axis=1) != 1
    return (2 * states[:, factor] - 1) * np.where(others_agree, 1 / 3, 1 / 6)


def change_split(
    scenario: Scenario, mixes: tuple[AgeMix, AgeMix], outcome: int
) -> tuple[Derived, pd.Index]:
    """Return the evaluator of each factor's part and then of its share, and the factors' names.

    `mixes` holds the cohorts' shares in the first year and in the last. A component's variance
    depends on three factors at most: skill prices, its own families and the age mix.
    """
    dated_model, years = scenario.dated_model, scenario.years
    components = dated_model.model.components
    names = [name for name, part in dated_model.parts.items() if part.reaches(outcome)]
    owners = {f: f.partition(".")[0] for f, varies in dated_model.by_year.items() if varies}
    is_price = {family: isinstance(components[owner], Skill) for family, owner in owners.items()}
    gap = int(mixes[1].years[0, 0] - mixes[0].years[0, 0])
    inputs = []
    for prices, own, later in itertools.product((0, 1), repeat=3):
        moves = {family: (prices if is_price[family] else own) - later for family in owners}
        paths = {f: taken_from(years, years + move * gap) for f, move in moves.items() if move}
        mix, moved = mixes[later], scenario.changed(paths=paths) if paths else scenario
        inputs.append(
            moved.written(
                lambda scope, mix=mix: np.concatenate([moment_nodes(scope, mix, n) for n in names]),  # type: ignore[misc]
                mix.share,
            )
        )
    everything, each = np.ones(len(names)), dict(zip(names, np.eye(len(names))))
    rows = {PRICES: np.outer(_shapley_weights(0), everything)} if any(is_price.values()) else {}
    varying = {owner for family, owner in owners.items() if not is_price[family]}
    # A component with constant parameters can still covary with one whose parameters move.
    varying |= {n for n in names if getattr(dated_model.parts[n], "partner", None) and varying}
    rows |= {name: np.outer(_shapley_weights(1), each[name]) for name in names if name in varying}
    rows[AGE_MIX] = np.outer(_shapley_weights(2), everything)
    rows[TOTAL] = np.outer([-1, 0, 0, 0, 0, 0, 0, 1], everything)
    matrix = np.array([row.ravel() for row in rows.values()])

    def parts_and_shares(variances: Array) -> Array:
        parts = matrix @ variances
        return np.vstack([parts, parts / parts[-1]])

    return Derived(inputs, parts_and_shares), pd.Index(list(rows), name="due to")
