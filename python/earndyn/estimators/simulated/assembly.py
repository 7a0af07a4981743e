"""Turning a search and its uncertainty into the estimates and tables of `fit_simulated`."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from earndyn.data.intake.account import Entry
from earndyn.estimators.simulated.diagnostics import at_an_end
from earndyn.estimators.simulated.layout import NONE, Key
from earndyn.estimators.simulated.moments_result import DistributionEstimates
from earndyn.estimators.simulated.problem import Problem
from earndyn.estimators.simulated.result import (
    ACCEPTED,
    MOMENTS,
    OBJECTIVE,
    SEARCHES,
    SOURCES,
    SimulatedEstimates,
)
from earndyn.estimators.simulated.search import Found
from earndyn.estimators.simulated.targets import Targets
from earndyn.estimators.simulated.uncertainty import Uncertainty
from earndyn.results.sample import ResultSample
from earndyn.support.arrays import Floats
from earndyn.support.categories import ConvergenceWarning
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.disclosure import DisclosurePolicy


def objective_table(targets: Targets, moments: Floats) -> pd.DataFrame:
    """Return the mean and deviation of the objective and its parts, over several simulations."""
    parts = pd.DataFrame([targets.parts(targets.residuals(each) ** 2) for each in moments])
    return pd.DataFrame({"objective": parts.mean(), "sd": parts.std()})


def _moment_table(targets: Targets, moments: Floats) -> pd.DataFrame:
    """Return each target beside its simulated mean, and for a response the shock of its cell."""
    simulated = pd.DataFrame(moments).mean().to_numpy()
    data, fitted = targets.beside(simulated)
    shocks = [Key("shock", NONE, *key[2:]) for key in targets.keys]
    ours, theirs = dict(zip(targets.layout.keys, simulated)), dict(zip(targets.keys, data))
    columns = {
        "data": data,
        "fitted": fitted,
        "data_shock": [theirs.get(key, ours.get(key, np.nan)) for key in shocks],
        "fitted_shock": [ours.get(key, np.nan) for key in shocks],
    }
    return pd.DataFrame(columns, pd.Index(map(str, targets.keys), name="moment"))


def _point_table(problem: Problem, points: Iterable[Floats], score: str, name: str) -> pd.DataFrame:
    """Return a row of parameters for each point, whose last entry goes in the column `score`."""
    rows = [[point[-1], *problem.process_at(point[:-1]).values.values()] for point in points]
    table = pd.DataFrame(rows, columns=[score, *problem.process.values], dtype=float)
    return table.set_axis(pd.RangeIndex(1, len(table) + 1, name=name))


def estimates_from(
    problem: Problem,
    found: Found,
    uncertainty: Uncertainty,
    source: DistributionEstimates | None,
    settings: dict[str, Any],
    diagnostics: Sequence[Diagnostic],
) -> SimulatedEstimates:
    """Return the estimates. `source` has the panel's moments, or is None for published ones."""
    x, free, targets = found.estimate[:-1], list(problem.free), problem.targets
    values, slopes = problem.process_at(x).params, problem.slopes(x.clip(0.01))
    sampling, simulation = (
        pd.DataFrame(each * np.outer(slopes, slopes), free, free).reindex(
            index=values.index, columns=values.index
        )
        for each in (uncertainty.sampling, uncertainty.simulation)
    )
    variances = {"sampling": np.diag(sampling), "simulation": np.diag(simulation)}
    limits = pd.DataFrame(np.sort(problem.values(np.array([[0.0], [1.0]])), axis=0), columns=free)
    published = ResultSample((Entry("published statistics", 0, 0),), None, DisclosurePolicy(1))
    warnings = [diagnostic.message for diagnostic in diagnostics if diagnostic.warns]
    estimates = SimulatedEstimates(
        values=values,
        covariance=np.zeros(0),
        has_variance=np.zeros(0, dtype=bool),
        sample=source.sample if source else published,
        years=source.years if source else (0, 0),
        fewest_people=source.fewest_people if source else None,
        settings=settings,
        converged=not any(each.category is ConvergenceWarning for each in diagnostics),
        warnings=(*warnings, *(source.warnings if source else ())),
        diagnostics=(*diagnostics, *(d for d in (source.diagnostics if source else ()) if d.warns)),
        tables={
            OBJECTIVE: objective_table(targets, uncertainty.moments),
            SOURCES: pd.DataFrame(variances, values.index) ** 0.5,
            ACCEPTED: _point_table(problem, uncertainty.accepted, "excess", "point"),
            SEARCHES: _point_table(problem, found.ends, "objective", "search"),
            MOMENTS: _moment_table(targets, uncertainty.moments),
        },
        details={
            "entry_age": problem.process.entry_age,
            "fixed": problem.fixed,
            "at_an_end": at_an_end(problem, x),
            "limits": limits.reindex(columns=values.index).fillna(values).to_numpy(),
            "fitted_objective": float(found.estimate[-1]),
            "noise": uncertainty.noise,
            "resamples": len(uncertainty.residuals if targets.factor is None else targets.factor),
        },
    )
    return estimates.with_covariance((sampling + simulation).to_numpy())
