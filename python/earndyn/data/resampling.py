"""A bootstrap resample as a panel of its own, for code that cannot count people several times."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from earndyn.data.intake.rows import Rows
from earndyn.data.intake.strata import Strata
from earndyn.data.panel import Panel, panel_over
from earndyn.data.sampling_units import SamplingUnits
from earndyn.data.stores.joint import Joint, stores_by_outcome
from earndyn.data.stores.memory import Sample
from earndyn.data.stores.store import Store
from earndyn.support.arrays import Floats, Ints, joined_ranges

DRAWN = "drawn by the bootstrap"


def _outcomes(store: Store) -> list[Sample]:
    """Return the in-memory sample of each of the store's outcomes."""
    stores = stores_by_outcome(store).values()
    return [outcome for outcome in stores if isinstance(outcome, Sample)]


def selected_rows(store: Store) -> list[Rows]:
    """Return each outcome's rows from which the bootstrap draws people.

    They are those left by the leading sample rules that only select rows or assign columns, before
    anything such as a trim is estimated.
    """
    return [(outcome.selected or outcome).rows for outcome in _outcomes(store)]


def draw_people(
    rows: Sequence[Rows], strata: Strata | None, seed: int, replicate: int, poisson: bool
) -> list[Floats]:
    """Return how often a replicate draws each person, with one array for each of `rows`."""
    units = SamplingUnits.of(rows, strata)
    frequency = units.core(poisson).draw(seed, replicate)
    return [frequency[units.of_people(of_outcome)] for of_outcome in rows]


def _copied(rows: Rows, times: Ints, first_id: Ints, first_cluster: Ints) -> Rows:
    """Return rows in which person i appears `times[i]` times, each time as a new person.

    Copy k gets the id `first_id[i] + k` and the cluster `first_cluster[i] + k`.
    """
    records = rows.records
    people = np.repeat(np.arange(rows.n_people), times)
    copy = np.arange(len(people)) - np.repeat(np.cumsum(times) - times, times)
    sizes = np.diff(records.starts)[people]
    places = joined_ranges(records.starts[people], sizes, np.int64)
    copies = records.take(people, np.append(0, np.cumsum(sizes)), places)
    clusters = None if records.clusters is None else first_cluster[people] + copy
    return Rows.arranged(replace(copies, ids=first_id[people] + copy, clusters=clusters))


def _copied_strata(strata: Strata, times: Ints, room: int) -> Strata:
    """Return the strata of a resample, in which copy k of unit i has the label `room * i + k`."""
    units = joined_ranges(room * np.arange(len(times)), times, np.int64)
    return Strata(units, np.repeat(strata.stratum, times))


def _with_rows(outcome: Sample, rows: Rows, strata: Strata | None) -> Sample:
    """Return the sample that the rules give if they start from the resampled `rows`.

    These replace the rows left by the leading selections, and the later rules, such as trims and
    the first stage, are redone.
    """
    drawn = (outcome.selected or outcome).on_rows(rows)
    log = replace(drawn.log, account=(*drawn.log.account, drawn.shard.tally(DRAWN)), strata=strata)
    return reduce(Sample.with_rule, outcome.later, replace(drawn, log=log))


def resampled_panel(store: Store, seed: int, replicate: int, poisson: bool) -> Panel:
    """Return the panel that the rules would give if the file held the people who were drawn.

    Each copy of a person or cluster gets a new number. Top codes, trimming and the first stage
    are estimated again.
    """
    rows = selected_rows(store)
    units = SamplingUnits.of(rows, store.strata)
    times = units.core(poisson).draw(seed, replicate).astype(np.int64)
    room = int(times.max())  # Labels to reserve for each person or cluster.
    strata = store.strata and _copied_strata(store.strata, times, room)
    # A person who moved may have another first cluster in each outcome, and takes the first's.
    ids, first = np.unique(np.concatenate([each.records.ids for each in rows]), return_index=True)
    unit_of_person = np.concatenate(list(map(units.of_people, rows)))[first]
    outcomes = []
    for outcome, its_rows in zip(_outcomes(store), rows):
        people = np.searchsorted(ids, its_rows.records.ids)
        unit = unit_of_person[people]
        if not times[unit].any():
            raise ArithmeticError("nobody was drawn")
        first_id = room * (unit if its_rows.records.clusters is None else people)
        copies = _copied(its_rows, times[unit], first_id, room * unit)
        outcomes.append(_with_rows(outcome, copies, strata))
    if isinstance(store, Joint):
        return panel_over(Joint(dict(zip(store.stores, outcomes))))
    return panel_over(outcomes[0])
