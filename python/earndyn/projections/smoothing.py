"""smooth: each person's components, given all their data."""

import numpy as np
import pandas as pd

from earndyn.data.intake.grid import Grid
from earndyn.data.panel import Panel, store_of
from earndyn.estimators.likelihood.kalman import KalmanLikelihood
from earndyn.model.algebra.calendar import fitted_calendar_of
from earndyn.model.model import column_names, is_of_changes
from earndyn.results.model_estimates import ModelEstimates
from earndyn.results.model_result import ModelResult, model_estimates_of
from earndyn.support.errors import EarndynError, listing
from earndyn.support.runtime import thread_count


def _unidentified(estimates: ModelEstimates, grid: Grid) -> pd.DataFrame:
    """Flag, by wave and component, the parts of the variance that the fit does not determine."""
    each = [estimates.showing(name) for name in grid.outcomes] or [estimates]
    flags = pd.concat(
        [of_outcome.decomposition().isna() for of_outcome in each], keys=range(len(each))
    )
    outcome = np.zeros(len(grid.waves), int) if grid.outcome is None else grid.outcome
    return flags.reindex(pd.MultiIndex.from_arrays([outcome, grid.waves])).eq(True)


def smooth(
    fit: ModelResult, panel: Panel | None = None, *, threads: int | None = None
) -> pd.DataFrame:
    """Return each person's expected components given all their data, at a fit's estimates.

    The means and variances come from the Kalman smoother.

    Parameters
    ----------
    fit : Fit, LikelihoodFit or Posterior
        An estimate of a model.
    panel : Panel, optional
        Left out, the fit's own, which a fit that was loaded from a file lacks. The panel cannot be
        streamed.
    threads : int, optional
        Left out, all cores, or OMP_NUM_THREADS. No result depends on it.

    Returns
    -------
    pandas.DataFrame
        A row for every wave from a person's first to their last, missed ones included. Each
        component has a column, and one for its variance (`permanent_var`); both are NaN where a
        wave's split is not identified. A component whose name is taken by another column gains
        "_component". With several outcomes, there is a row for each `outcome` in each wave.

    Raises
    ------
    EarndynError
        If the model is not linear, or the panel has years that the fit has no estimates for.

    Examples
    --------
    >>> "persistent_var" in ed.smooth(fit)
    True
    """
    estimates = model_estimates_of(fit)
    panel = estimates.sample.panel if panel is None else panel
    if panel is None:
        raise EarndynError(
            "A saved fit holds no people. Pass the panel as well: smooth(fit, panel)."
        )
    calendar = estimates.dated_model.calendar
    if set(panel.outcomes) != set(calendar.outcomes):
        raise EarndynError(
            f"The fit is of {listing(calendar.outcomes) or 'one outcome'}, and the panel is of "
            f"{listing(panel.outcomes) or 'one outcome'}. "
            + (
                "Pass a panel with all the fit's outcomes."
                if calendar.outcomes
                else "Pass the fitted outcome alone, as panel.outcome(name)."
            )
        )
    if is_of_changes(estimates.model) or store_of(panel).differences:
        raise EarndynError(
            "Smoothing splits levels into components, and this fit's model or panel has only "
            "changes. Fit a model with a level for each outcome, such as bpp(levels=True), to a "
            "panel of levels."
        )
    likelihood = KalmanLikelihood.of(
        panel, estimates.model, thread_count(threads), fitted_calendar_of(calendar), "Smoothing"
    )
    rows = likelihood.shard.rows
    if rows.grid.has_ages != calendar.has_ages:
        raise EarndynError(
            "The fit and this panel must both have ages, or neither, since shocks start at entry "
            "in one case and in the first wave in the other. Make the panel as for the fit."
        )
    if not set(likelihood.dated_model.names) <= set(estimates.dated_model.names):
        raise EarndynError(
            f"The fit has no estimates for {listing(np.setdiff1d(rows.grid.waves, calendar.waves))}"
            ". Pass a panel with only the fitted years: smooth(fit, panel.select(years=...))."
        )
    point = likelihood.dated_model.vector(estimates.all_params)
    if not np.isfinite(likelihood.value(point)):
        raise EarndynError(
            "At these estimates some covariance matrix is not positive definite. Use a bounded or "
            "likelihood fit."
        )
    person, wave, means, variances = likelihood.core.smooth(
        point, likelihood.states[1], likelihood.threads
    )
    frame = pd.DataFrame({"id": rows.records.ids[person], "year": rows.grid.waves[wave]})
    if rows.grid.outcome is not None:
        frame["outcome"] = np.array(rows.grid.outcomes)[rows.grid.outcome[wave]]
    if rows.grid.has_ages:
        frame["age"] = frame["year"] - rows.grid.births[rows.cohort[person]]
    frame["residual"] = rows.by_wave(likelihood.shard.values, np.nan)[person, wave]
    unknown = _unidentified(estimates, rows.grid)
    columns = column_names(likelihood.dated_model.parts, frame, ("", "_var"))
    for number, (name, column) in enumerate(zip(likelihood.dated_model.parts, columns)):
        blank = np.where(unknown[name].to_numpy()[wave], np.nan, 0.0)
        frame[column] = means[:, number] + blank
        frame[f"{column}_var"] = np.maximum(variances[:, number], 0) + blank
    return frame.sort_values(["id", "year"], ignore_index=True, kind="stable")
