"""attrition: who leaves the panel, and whether leaving depends on past earnings."""

from functools import partial, reduce

import numpy as np
import pandas as pd

from earndyn.data.panel import Panel, panel_over, require_one_outcome, store_of
from earndyn.data.rules.attrition import EARNINGS_TERMS, FURTHEST, AttritionWeights, LogitSums
from earndyn.data.rules.shard import Shard
from earndyn.data.rules.statements import Changes, MinWaves, Redone, Rescale
from earndyn.data.stores.store import Store
from earndyn.estimators.by_person import estimates_frame
from earndyn.estimators.implicates import pools_implicates
from earndyn.results.estimator_result import TabulatedResult
from earndyn.results.hypothesis import HypothesisTest
from earndyn.results.model_free import ModelFreeEstimates
from earndyn.support.arrays import Floats, add_each
from earndyn.support.blas import serial_blas
from earndyn.support.diagnostics import Diagnostic
from earndyn.support.errors import EarndynError, within_memory

BY_EARNINGS = "Leaving, by fifth of last earnings"
BY_YEAR = "Leaving, by last year seen"
_NULL = "the chance of leaving the panel does not depend on past earnings"
# Earnings are ranked within each wave to one of this many bins, whose counts add up over files.
_BINS = 4096
_FEWEST = 20  # A logit needs this many people who leave, and as many rows of people who stay.


class AttritionEstimates(ModelFreeEstimates):
    """The logit's coefficients on past earnings. `tables` holds the rates of leaving."""

    kind = "attrition"
    title = "Attrition"
    tested = EARNINGS_TERMS
    row_labels = {  # noqa: RUF012
        "earnings": "Last earnings",
        "earnings_squared": "Last earnings, squared",
        "mean_earnings": "Mean earnings to date",
        "instability": "Instability of earnings to date",
    }


class Attrition(TabulatedResult):
    """Rates of leaving the panel, and a logit of staying on past earnings.

    `params` holds the effects on the log odds of staying. Earnings are in logs, and are measured in
    standard deviations from their year's mean. The terms are the last `earnings`, their square
    (`earnings_squared`), and the person's mean (`mean_earnings`) and standard deviation
    (`instability`) so far.
    """

    @property
    def by_earnings(self) -> pd.DataFrame:
        """The rows `at_risk`, the people who `left`, and the weighted `rate` of leaving.

        There is a row for each fifth of its year's earnings, from the lowest (1) to the highest.
        """
        return self.tables[BY_EARNINGS]

    @property
    def by_year(self) -> pd.DataFrame:
        """The people `at_risk` in each wave, those who then `left`, and the weighted `rate`."""
        return self.tables[BY_YEAR]

    @property
    def test(self) -> HypothesisTest:
        """The Wald test that leaving does not depend on past earnings."""
        details = self._contents.details
        return HypothesisTest(details["statistic"], details["pvalue"], _NULL, details["limit"])

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The rates of leaving, the logit with 95% intervals and the test, by title."""
        params, test = self.params, self.test
        return super().tables | {
            "Log odds of staying": estimates_frame(
                params.to_numpy(), self.std_errors.to_numpy(), params.index
            ),
            "Test that leaving does not depend on past earnings": pd.DataFrame(
                {"statistic": test.statistic, "pvalue": test.pvalue},
                index=pd.Index([test.distribution], name="distribution"),
            ),
        }


def _with_logit(panel: Panel, formula: str | None) -> Store:
    """Return the panel's store with the logit of attrition as its last rule.

    Rules that would hide a person's last row, or select on their future, are left out.
    """
    store = store_of(panel)
    earlier = [rule.formula.text for rule in store.later if isinstance(rule, AttritionWeights)]
    kept = [r for r in store.later if not isinstance(r, Redone | Rescale | Changes | MinWaves)]
    formula = next(iter(earlier), "1") if formula is None else formula
    return store_of(panel_over(store.with_later(kept)).weight_for_attrition(formula))


def _first_pass(shard: Shard) -> tuple[LogitSums, Floats, Floats, int]:
    """Return one shard's sums at the logit's estimate, its histograms, that estimate and 1.

    The histograms are by wave and bin of earnings: of the rows at risk, of those after which the
    person left, and of the weights of both.
    """
    step = shard.reweighting
    assert step is not None
    n_waves = len(step.start) - step.regressors.shape[1]
    place = ((step.regressors[:, 0] / FURTHEST + 1) / 2 * (_BINS - 1)).round().astype(np.intp)
    weight = step.first_weight[step.person]
    amounts = np.ones(len(weight)), ~step.stays, weight, weight * ~step.stays
    histograms = [np.bincount(step.wave * _BINS + place, x, n_waves * _BINS) for x in amounts]
    return step.sums(step.start, None), np.reshape(histograms, (4, n_waves, _BINS)), step.start, 1


def _influence(columns: Floats, shard: Shard) -> pd.DataFrame:
    """Return each person's influence on the coefficients, indexed by their sampling unit."""
    step = shard.reweighting
    assert step is not None
    return pd.DataFrame(step.scores(step.start, columns), shard.rows.unit_labels)


def _covariance(store: Store, columns: Floats) -> Floats:
    """Return the sandwich covariance of the coefficients whose inverse information is `columns`."""
    by_unit = pd.concat(store.map(partial(_influence, columns), "Attrition")).groupby(level=0).sum()
    rows = by_unit.to_numpy()
    if store.strata is not None:
        rows = store.strata.centred(by_unit.index.to_numpy(), rows)[1]
    return rows.T @ rows


def _rates(sums: Floats, index: pd.Index) -> pd.DataFrame:
    """Tabulate the rates of leaving from the four sums of `_first_pass`, without empty rows."""
    at_risk, left, weight, weight_left = sums
    counts = {"at_risk": at_risk.astype(np.int64), "left": left.astype(np.int64)}
    table = pd.DataFrame(counts, index).assign(rate=weight_left / np.maximum(weight, 1e-300))
    return table[at_risk > 0]


def _by_fifth(histograms: Floats) -> pd.DataFrame:
    """Tabulate the rates of leaving by the fifth of its wave's weight in which a row's bin lies."""
    weight = histograms[2]
    rank = (weight.cumsum(axis=1) - weight / 2) / np.maximum(weight.sum(axis=1), 1e-300)[:, None]
    fifth = np.minimum(5 * rank, 4).astype(np.intp).ravel()
    sums = np.array([np.bincount(fifth, amounts.ravel(), 5) for amounts in histograms])
    return _rates(sums, pd.Index(range(1, 6), name="fifth"))


def _fewest(table: pd.DataFrame) -> int:
    """Return the smallest count, other than zero, of those who left or stayed in any row."""
    counts = np.append(table["left"], table["at_risk"] - table["left"])
    return int(counts[counts > 0].min())


@within_memory
@pools_implicates
def attrition(panel: Panel, formula: str | None = None) -> Attrition:
    """Tabulate who leaves the panel by their past earnings, and test whether the two are related.

    A row is at risk if the sample has a later wave, and the person would not be too old for the
    next one. The person leaves if they have no later row with earnings, so a gap is not leaving.
    With x the terms for past earnings and z the others, the logit is::

        P(stay) = 1 / (1 + exp(-a[year] - x'b - z'c))

    z holds a mark of the person's first row, a quadratic in age, and the terms of `formula`. Each
    person has their first survey weight. The test is the Wald test of b = 0, with a sandwich
    covariance that allows for clusters and strata. It cannot see leaving that depends on earnings
    which were never observed.

    Parameters
    ----------
    panel : Panel
        Its trimming, first stage, changes and `min_waves` are ignored here.
    formula : str, optional
        Further regressors, such as "C(educ) + married". The default is those of the panel's
        `weight_for_attrition`, if it has that rule.

    Returns
    -------
    Attrition
        With the tables `by_earnings` and `by_year`, the logit's `params`, and the `test`.

    Raises
    ------
    EarndynError
        If fewer than 20 people leave, or the panel has several outcomes.

    References
    ----------
    Fitzgerald, J., P. Gottschalk and R. A. Moffitt (1998). An analysis of sample attrition in panel
    data: The Michigan Panel Study of Income Dynamics. Journal of Human Resources 33(2), 251-299.

    Examples
    --------
    >>> leavers = panel.select(where="year <= 1991 + id % 7")
    >>> len(ed.attrition(leavers).by_earnings)
    5
    """
    require_one_outcome(panel, "attrition")
    store = _with_logit(panel, formula)
    minimum, size = store.disclosure.minimum, len(EARNINGS_TERMS)
    with serial_blas():
        sums, histograms, totals, count = reduce(add_each, store.map(_first_pass, "Attrition"))
        slopes = totals[:size] / count  # Every file has the same coefficients.
        at_risk, left = histograms[:2].sum(axis=(1, 2))
        if min(left, at_risk - left) < (needed := max(_FEWEST, minimum)):
            raise EarndynError(
                f"Fewer than {needed} people {'leave' if left < needed else 'stay in'} this "
                "panel, so there is no attrition to study. Leave out attrition."
            )
        covariance = _covariance(store, sums.inverse[:, :size])
        is_identified = np.abs((sums.inverse @ sums.information).diagonal()[:size] - 1) < 1e-6
    by_fifth = _by_fifth(histograms)
    by_year = _rates(histograms.sum(axis=2), pd.Index(store.years, name="year"))
    diagnostics = []
    if _fewest(by_fifth) < minimum:  # One hidden row would follow from the totals by year.
        by_fifth = by_fifth[:0]
        text = f"The table by earnings is left out, as a figure rests on under {minimum} people."
        diagnostics.append(Diagnostic(text))
    if minimum > 1:
        fewest = np.minimum(by_year["left"], by_year["at_risk"] - by_year["left"])
        by_year = by_year[fewest >= minimum]
    estimates = AttritionEstimates.of(
        panel,
        pd.Series(slopes, EARNINGS_TERMS).where(is_identified),
        covariance,
        repeat=partial(attrition, formula=formula),
        smallest_count=_fewest(by_fifth) if len(by_fifth) else int(min(left, at_risk - left)),
        diagnostics=diagnostics,
        account=store.account[:-1],
        settings={"formula": formula},
        tables={BY_EARNINGS: by_fifth, BY_YEAR: by_year},
    )
    return Attrition(estimates.with_test(slopes, covariance))
