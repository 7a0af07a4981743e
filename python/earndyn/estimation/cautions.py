"""The warnings that every estimator gives, before it runs and after."""

import numpy as np

from earndyn._errors import listing
from earndyn.data.sample import Sample
from earndyn.estimation.estimates import Estimates
from earndyn.model.bound import BoundModel
from earndyn.moments.mix import AgeMix

_FEW_CLUSTERS = 50


def cautions_before(bound: BoundModel, mix: AgeMix) -> list[str]:
    notes = [note for part in bound.parts.values() for note in part.cautions()]
    youngest = int((mix.years[2] - mix.differences - mix.birth).min())
    if youngest < bound.calendar.entry_age:
        notes.append(
            f"The moments use ages down to {youngest}, below entry_age={bound.calendar.entry_age}, "
            "where the model has no shocks yet. Lower entry_age, or select ages from there on."
        )
    return notes


def cautions_after(result: Estimates, remedy: str) -> list[str]:
    notes = []
    if not result.converged:
        notes.append(
            f"The fit did not converge, so its estimates and errors are not to be trusted. {remedy}"
        )
    if names := result.unidentified:
        arbitrary = not result._rank.determined(
            np.eye(len(result._working))[~result._identified]
        ).any()
        notes.append(
            f"Not identified: {listing(names, 10)}. "
            + (
                "They, and what depends on them, are NaN; "
                if arbitrary
                else "The Jacobian is singular at this estimate, so they get no standard errors; "
            )
            + "the other estimates are unaffected."
        )
    panel = result._population.panel
    if panel is not None and isinstance(panel._store, Sample) and panel._roles.cluster is not None:
        clusters = len(np.unique(panel._store.rows.unit_labels))
        if clusters < _FEW_CLUSTERS:
            notes.append(
                f"There are only {clusters} clusters, so standard errors tend to be too small. "
                "Use smaller clusters if they are independent."
            )
    return notes
