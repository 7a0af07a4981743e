"""hausman_test: whether two estimators of one model estimate the same values."""

import numpy as np
import pandas as pd

from earndyn.data.intake.rows import label_keys
from earndyn.data.panel import store_of
from earndyn.estimators.distance.result import Fit
from earndyn.estimators.likelihood.result import LikelihoodFit
from earndyn.inference.comparability import comparable
from earndyn.numerics.distributions import wald_statistic
from earndyn.numerics.tolerances import AGREEMENT
from earndyn.results.hypothesis import HypothesisTest, build_test_result
from earndyn.results.model_estimates import ModelEstimates
from earndyn.results.model_result import model_estimates_of
from earndyn.support.blas import serial_blas
from earndyn.support.errors import EarndynError, listing, require_type


def require_one_model_and_panel(first: ModelEstimates, second: ModelEstimates) -> None:
    """Refuse two fits that differ in their model or their sample, or that lack their panel."""
    panels = [panel for fit in (first, second) if (panel := fit.sample.panel_at_hand)]
    if len(panels) < 2:
        raise EarndynError(
            "This test needs the panel, which saved moments and fits do not hold. Fit from the "
            "panel."
        )
    squares = [fit.sample.section.square for fit in (first, second)]
    if (
        first.dated_model.model != second.dated_model.model
        or len(
            {(store.roles.clusters, store.roles.stratum_columns) for store in map(store_of, panels)}
        )
        > 1
        or squares[0].shape != squares[1].shape
        or not np.allclose(squares[0], squares[1], equal_nan=True)
    ):
        raise EarndynError(
            "The two fits differ in their model or their panel. Fit the same model to the same "
            "panel in both."
        )


def _parameters_to_compare(
    first: ModelEstimates, second: ModelEstimates, parameters: list[str] | str | None
) -> list[str]:
    """List the parameters to compare, or refuse any that the fits do not both estimate.

    The name of a family or a component stands for its members, and None for all that are shared.
    """
    estimated = [fit.names(fit.identified & fit.space.free) for fit in (first, second)]
    shared = [name for name in estimated[0] if name in estimated[1]]
    asked = [parameters] if isinstance(parameters, str) else parameters
    members = [
        [name for name in shared if word in (name, *(name.partition(mark)[0] for mark in "[."))]
        for word in asked or ()
    ]
    if not shared or (asked is not None and not (members and all(members))):
        families = dict.fromkeys(name.partition("[")[0] for name in shared)
        raise EarndynError(
            "Only parameters that both fits estimate and identify can be compared. These are: "
            f"{listing(families, 20) or 'none'}."
        )
    return shared if asked is None else [name for family in members for name in family]


def _more_precise(first: ModelEstimates, second: ModelEstimates) -> ModelEstimates:
    """Return the fit that is the more precise when the model is right.

    Theory decides where it can. Standard errors are the last resort, because a weakly identified
    fit can have small ones exactly when it is far from the truth.
    """
    for estimator in ("likelihood", "efficient", "optimal"):
        for fit in (first, second):
            if fit.settings.get("weights", "likelihood") == estimator:
                return fit
    return second if np.log(first.shown_std_errors / second.shown_std_errors).sum() > 0 else first


def hausman_test(
    first: Fit | LikelihoodFit,
    second: Fit | LikelihoodFit,
    parameters: list[str] | str | None = None,
) -> HypothesisTest:
    """Test whether two estimators of one model estimate the same values.

    They do if the model is right, so a rejection is evidence against the model. The fits may differ
    in their weights, in their design, or in being minimum distance and likelihood.

    Neither fit has to be efficient. Let d_i be the difference between person i's influence on the
    two estimators (cluster i's, if there are clusters). The statistic is::

        (sum of d_i)' inverse(sum of d_i d_i') (sum of d_i)

    This is chi-squared if the model is right. Both influence functions are evaluated at the more
    precise of the two estimates. The sum of d_i is then the gap between the two estimators after
    one Newton step from there, which stays normal when a variance is estimated at zero.

    Parameters
    ----------
    first, second : Fit or LikelihoodFit
        Fits of one model to one panel. Their order does not matter.
    parameters : list of str, optional
        The names to compare. A name without its index stands for its whole family, and a
        component's name for all of its parameters. Left out, all parameters that both fits estimate
        and identify.

    Returns
    -------
    HypothesisTest
        The statistic, its p-value and the null in words.

    Raises
    ------
    EarndynError
        If the fits differ in their model, panel or fixed values, or use the same estimator.

    Examples
    --------
    >>> efficient = ed.fit(panel, fit.model, weights="efficient")
    >>> ed.hausman_test(fit, efficient, ["persistent.rho"]).pvalue > 0.01
    True
    """
    from scipy.special import chdtrc

    for result in (first, second):
        require_type(
            "A fit", result, (Fit, LikelihoodFit), "Pass results of fit or fit_likelihood."
        )
    fits = model_estimates_of(first), model_estimates_of(second)
    require_one_model_and_panel(*fits)
    if len({(str(fit.space.fix), fit.space.restrict) for fit in fits}) > 1:
        raise EarndynError(
            "The two fits have different fix= or restrict=, so they are of different models. Give "
            "both the same fix= and restrict=, or test the restriction with compare."
        )
    names, notes = comparable(fits, _parameters_to_compare(*fits, parameters))
    reference = _more_precise(*fits)
    stepped, influences, sizes = [], [], []
    with serial_blas():
        for fit in fits:
            # A design can leave out waves or cohorts, and its model then has other parameters.
            ours, theirs = (
                (each.dated_model.names, each.dated_model.conventions) for each in (fit, reference)
            )
            point = reference.point if ours == theirs else fit.point
            places = [fit.dated_model.position[name] for name in names]
            step = fit.newton_step(point, places)
            labels, influence = step.influence
            stepped.append(step.values)
            influences.append(pd.DataFrame(influence, label_keys(labels)))
            sizes.append(np.square(influence).sum(axis=0))
    gaps = influences[0].sub(influences[1], fill_value=0).to_numpy()
    differs = np.square(gaps).sum(axis=0) > AGREEMENT * np.maximum(*sizes)
    if not differs.any():
        raise EarndynError(
            "The two fits use the same estimator for these parameters, so there is nothing to "
            'compare. Fit one with other weights, such as weights="efficient", or by likelihood.'
        )
    gaps = gaps[:, differs]
    statistic, degrees = wald_statistic((stepped[0] - stepped[1])[differs], gaps.T @ gaps)
    families = dict.fromkeys(name.partition("[")[0] for name in names)
    null = f"both fits estimate the same {listing(names if len(names) <= 4 else families)}"
    return build_test_result(
        statistic, chdtrc(degrees, statistic), null, f"chi-squared({degrees})", notes, *fits
    )
