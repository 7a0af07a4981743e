"""The sections [distribution_moments] and [simulated] of a study file."""

from collections.abc import Collection
from functools import partial
from typing import Any

from earndyn.data.panel import Panel
from earndyn.estimators.entry import StudyEntry
from earndyn.estimators.simulated.fit import fit_simulated
from earndyn.estimators.simulated.moments import distribution_moments
from earndyn.estimators.simulated.result import SimulatedFit
from earndyn.model.presets import gkos

_OF_MOMENTS = ("floor", "ages", "absent")
_OF_PROCESS = ("version", "growth", "mixtures", "nonemployment", "entry_age")
_OF_FIT = ("fix", "statistics", "people", "starts", "seed", "checkpoint")
# A study that lacks the floor then gets the error that explains it.
_take_moments = partial(distribution_moments, floor=None)  # type: ignore[arg-type]


def _fit(panel: Panel, **options: Any) -> SimulatedFit:
    """Take a panel's moments, and fit a preset to them."""

    def among(keys: Collection[str]) -> dict[str, Any]:
        return {key: value for key, value in options.items() if key in keys}

    process = gkos(**among(_OF_PROCESS))
    moments = _take_moments(panel, **among((*_OF_MOMENTS, "threads")))
    return fit_simulated(moments, process, **among((*_OF_FIT, "threads")))


MOMENTS_SECTION = StudyEntry([*_OF_MOMENTS, "reps", "seed"], _take_moments, True)
FIT_SECTION = StudyEntry([*_OF_MOMENTS, *_OF_PROCESS, *_OF_FIT], _fit, True)
