"""smooth: each person's components, given all their data."""

import numpy as np
import pandas as pd

from earndyn.data.panel import Panel, require_one_outcome
from earndyn.model.algebra.calendar import anchor_of
from earndyn.model.model import column_names
from earndyn.optimisation.gaussian import Gaussian
from earndyn.results.estimates import Estimates, solution_of
from earndyn.support.errors import EarndynError, listing
from earndyn.support.runtime import thread_count


def smooth(
    fit: Estimates, panel: Panel | None = None, *, threads: int | None = None
) -> pd.DataFrame:
    """Each person's expected components given all their data, at a fit's estimates.

    Parameters
    ----------
    fit : Fit, LikelihoodFit or Posterior
        An estimate of a model.
    panel : Panel, optional
        Left out, the fit's. One that was loaded from a file has none. It cannot be streamed.
    threads : int, optional
        Left out, all cores, or OMP_NUM_THREADS. No result depends on it.

    Returns
    -------
    pandas.DataFrame
        A row for every wave from a person's first to their last, missed ones included. Each
        component has a column, and one for its variance (`permanent_var`); both are NaN where a
        wave's split is not identified. A component whose name is taken by another column gains
        "_component".

    Raises
    ------
    EarndynError
        If the model is not linear, or the panel has years that the fit has no estimates for.

    Examples
    --------
    >>> "persistent_var" in ed.smooth(fit)
    True
    """
    solution = solution_of(fit)
    panel = solution.population.panel if panel is None else panel
    if panel is None:
        raise EarndynError(
            "A saved fit holds no people. Pass the panel as well: smooth(fit, panel)."
        )
    calendar = solution.bound.calendar
    require_one_outcome(panel, "smooth")
    gaussian = Gaussian.of(
        panel, solution.model, thread_count(threads), anchor_of(calendar), "Smoothing"
    )
    rows = gaussian.shard.rows
    if rows.grid.has_ages != calendar.has_ages:
        raise EarndynError(
            "The fit and this panel must both have ages, or neither, since shocks start at entry "
            "in one case and in the first wave in the other. Make the panel as for the fit."
        )
    if not set(gaussian.bound.names) <= set(solution.bound.names):
        raise EarndynError(
            f"The fit has no estimates for {listing(np.setdiff1d(rows.grid.waves, calendar.waves))}"
            ". Pass a panel with only the fitted years: smooth(fit, panel.select(years=...))."
        )
    point = gaussian.bound.vector(solution.all_params)
    if not np.isfinite(gaussian.value(point)):
        raise EarndynError(
            "At these estimates some covariance matrix is not positive definite. Use a bounded or "
            "likelihood fit."
        )
    person, wave, means, variances = gaussian.core.smooth(
        point, gaussian.states[1], gaussian.threads
    )
    frame = pd.DataFrame({"id": rows.records.ids[person], "year": rows.grid.waves[wave]})
    if rows.grid.has_ages:
        frame["age"] = frame["year"] - rows.grid.births[rows.cohort[person]]
    frame["residual"] = rows.by_wave(gaussian.shard.values, np.nan)[person, wave]
    unknown = solution.decomposition().reindex(rows.grid.waves, fill_value=0.0).isna()
    columns = column_names(gaussian.bound.parts, frame, ("", "_var"))
    for number, (name, column) in enumerate(zip(gaussian.bound.parts, columns)):
        blank = np.where(unknown[name].to_numpy()[wave], np.nan, 0.0)
        frame[column] = means[:, number] + blank
        frame[f"{column}_var"] = np.maximum(variances[:, number], 0) + blank
    return frame.sort_values(["id", "year"], ignore_index=True)
