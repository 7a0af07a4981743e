"""What a person adds to a moment contribution through sample rules that are themselves estimates.

Trimming thresholds are quantiles. One more row in a tail pushes a marginal row back into the
sample, and one more row of any kind pushes that tail's share of a row out. A Pareto tail's mean
excess scales every value that is imputed from it. So each row adds, times its survey weight::

    for each tail of its trimming group:  (1{the row is dropped from it} - a) * s * D
    for its wave's Pareto tail:           m * G

Here a is the share of the group's weight that the tail loses, and D is what a row at the threshold
adds to its person's contribution (see `thresholds`). The factor s is one unless ties hold the
threshold in place (see `ties`). m is the row's influence on the mean excess, and G is the
derivative of the sum of all contributions in that excess (see `imputed`).

The method is the project's own. See docs/explanation/trimming-and-top-codes.md.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from earndyn.data.rules.shard import Shard
from earndyn.data.rules.statements import Trim
from earndyn.data.rules.top_codes import TopCodes
from earndyn.data.rules.trimmed import DROPPED, OUTSIDE, TrimKey
from earndyn.data.stores.store import Store
from earndyn.moments.estimated_rules.imputed import Imputed, find_imputed, tail_influences
from earndyn.moments.estimated_rules.perturbed_copies import PerturbedCopies
from earndyn.moments.estimated_rules.thresholds import TrimThresholds, find_thresholds
from earndyn.support.arrays import Array, Floats, Ints
from earndyn.support.blocks import by_block

IMPUTING, TRIMMING = "imputed top codes", "trimming"
# A term as the core takes it: (factors, bundles, loadings). Row r adds factors[r] times
# loadings[bundles[r]] to its person's contribution. None means factors of one, and bundle -1 means
# no term.
RowTerm = tuple[Floats | None, Ints, Floats]


class _TrimTerm(NamedTuple):
    """What one trim adds to contributions, as a table of the vectors that its rows can add."""

    key: TrimKey
    number: Ints  # This and the next are as in TrimThresholds.
    lowest: Floats
    loadings: Floats  # A group has three bundles: its rows that are kept, too low and too high.
    jumps: Floats  # An extra contribution for each threshold that may jump over ties.

    def on(self, shard: Shard) -> RowTerm | None:
        """Return what each row adds to its person's influence by moving this trim's thresholds.

        Standard errors use it to allow for trimming. The result is None if the shard (some people's
        rows) lacks the trim.
        """

        def bundles(group: Ints, ranked: Floats, status: Array) -> Ints:
            """Return each row's place in `loadings`, or -1 if the row adds nothing."""
            bundle = np.where(status == OUTSIDE, np.int32(-1), kept.take(group))
            dropped = np.flatnonzero(status == DROPPED)
            bundle[dropped] += 1 + (ranked[dropped] > self.lowest[group[dropped]])
            return bundle

        if (trim := shard.trims.get(self.key)) is None:
            return None
        kept = np.where(self.number < 0, -1, 3 * self.number).astype(np.int32)
        return None, by_block(bundles, trim.group, trim.ranked, trim.status), self.loadings


class _TailTerm(NamedTuple):
    """What the estimated Pareto tails add to contributions."""

    loadings: Floats  # By wave, the derivative of the summed contributions in the mean excess.

    def on(self, shard: Shard) -> RowTerm:
        """Return what each row adds to its person's influence by moving an estimated Pareto tail.

        Standard errors use it to allow for imputed top codes. For each row of the shard (some
        people's rows), it is the row's influence on the tail's mean excess, times the derivative of
        everyone's summed contributions in that excess.
        """
        return *tail_influences(shard.rows), self.loadings


RuleTerms = Sequence[_TrimTerm | _TailTerm]
# totals(shard, unit, n_units, terms) returns the weighted contributions of the shard's people, with
# the given terms added, summed within units. `unit` holds each person's unit.
Totals = Callable[[Shard, Ints, int, RuleTerms], Floats]
_PERTURBED: WeakKeyDictionary[Store, tuple[dict[TrimKey, TrimThresholds], Imputed]] = (
    WeakKeyDictionary()
)


def estimated_rules(store: Store) -> tuple[str, ...]:
    """Return the names of the sample's cleaning rules that rest on estimates from the data.

    These are imputing top codes, trimming, or both. Their sampling error matters for standard
    errors.
    """
    imputes = any(isinstance(rule, TopCodes) and rule.imputes for rule in store.rules)
    trims = any(isinstance(rule, Trim) for rule in store.rules)
    return ((IMPUTING,) if imputes else ()) + ((TRIMMING,) if trims else ())


def allowed_rules(store: Store) -> tuple[str, ...]:
    """Return the names of the estimated rules that standard errors can allow for.

    Imputing is left out for a panel of changes, which no longer knows which values were imputed.
    """
    return tuple(r for r in estimated_rules(store) if r != IMPUTING or not store.differences)


def _rule_perturbations(
    store: Store, executor: Any
) -> tuple[dict[TrimKey, TrimThresholds], Imputed]:
    """Return what standard errors need from the data to allow for trimming and imputed top codes.

    That is each trim's thresholds, and the copies of people that measure the effect of changing an
    imputed value. They are found once for each sample (`store`).
    """
    if store not in _PERTURBED:
        allowed = allowed_rules(store)
        _PERTURBED[store] = (
            find_thresholds(store, executor) if TRIMMING in allowed else {},
            find_imputed(store, executor) if IMPUTING in allowed else Imputed(np.zeros(0), []),
        )
    return _PERTURBED[store]


def unsteady_years(store: Store) -> list[int]:
    """Return the years in which chance decides whether a trim drops a large group of ties."""
    trims = _rule_perturbations(store, None)[0].values()
    return sorted({year for thresholds in trims for year in thresholds.unsteady.tolist()})


def _scaled_differences(
    pieces: list[PerturbedCopies], scales: Floats, totals: Totals, terms: RuleTerms
) -> Floats:
    """Return the effect on the estimator of a row at each trim's threshold, or of each Pareto tail.

    `pieces` holds pairs of copies of a person that differ in one row, labelled by threshold or
    wave. The result has a row for each label: the summed differences between the paired copies'
    contributions (influences on the estimates), times the label's scale. The contributions are
    weighted, and include the corrections in `terms`.
    """
    sums: Any = 0
    for shard, label, _ in pieces:
        sums += totals(shard, (2 * label[:, None] + [0, 1]).ravel(), 2 * len(scales), terms)
    return (sums[::2] - sums[1::2]) * scales[:, None]


def rule_terms(store: Store, totals: Totals, executor: Any = None) -> RuleTerms:
    """Return the corrections that let standard errors allow for trimming and imputed top codes.

    Trimming thresholds and Pareto tails are estimated from the sample (`store`), so they add terms
    to each person's contribution (their influence on the estimates). `totals` computes the
    estimator's contributions for copies of people with one row changed. The last trim is handled
    first, because a row that an earlier trim lets in also moves the later trims' thresholds.
    """
    trims, imputed = _rule_perturbations(store, executor)
    terms: list[_TrimTerm | _TailTerm] = []
    for key, thresholds in sorted(trims.items(), reverse=True):
        effect = _scaled_differences(thresholds.perturbed_copies, thresholds.scales, totals, terms)
        jumps = effect[:0]
        if thresholds.at_ties:
            jumps = _scaled_differences(
                thresholds.at_ties, thresholds.scales * thresholds.jumps, totals, terms
            )
            jumps = jumps[thresholds.jumps > 0]
        effect *= thresholds.slopes[:, None]
        kept = -sum(np.split(effect * thresholds.shares[:, None], 2))
        loadings = np.stack([kept, *(kept + tail for tail in np.split(effect, 2))], axis=1)
        table = loadings.reshape(-1, effect.shape[1])
        terms.append(_TrimTerm(key, thresholds.number, thresholds.lowest, table, jumps))
    if imputed.perturbed_copies:
        terms.append(
            _TailTerm(_scaled_differences(imputed.perturbed_copies, imputed.scales, totals, ()))
        )
    return terms


def row_terms(terms: RuleTerms, shard: Shard) -> list[RowTerm]:
    """Return the standard errors' corrections for trimming and imputed top codes, row by row.

    Only those that apply to the shard (some people's rows) are listed, in the form that the
    compiled core takes.
    """
    return [row_term for term in terms if (row_term := term.on(shard)) is not None]


def jump_contributions(terms: RuleTerms, n_columns: int) -> Floats:
    """Return extra rows that let standard errors allow for equal earnings at trimming thresholds.

    Equal values are dropped all together or not at all, so a threshold may jump over them from one
    sample to the next. Such a jump belongs to no one person, so each threshold that may jump enters
    the covariance as one more person's contribution.
    """
    jumps = [term.jumps for term in terms if isinstance(term, _TrimTerm)]
    return np.vstack([np.zeros((0, n_columns)), *jumps])


def _sum_by_label(
    labels: Ints, size: int, rows: Ints, factors: Floats | None, table: Floats
) -> Floats:
    """Return the sum of `factors[i] * table[rows[i]]` over the i of each of `size` labels.

    A row of -1 adds nothing, and None means factors of one.
    """
    from scipy.sparse import csr_array

    with_row = np.flatnonzero(rows >= 0)
    entries = np.ones(len(with_row)) if factors is None else factors[with_row]
    return csr_array((entries, (labels[with_row], rows[with_row])), (size, len(table))) @ table


def _with_terms(shard: Shard, contributions: Any, terms: RuleTerms) -> Floats:
    """Return each person's influence on the estimates, allowing for trimming and imputed top codes.

    The corrections in `terms`, times their rows' weights, are added to the weighted
    `contributions`. Standard errors are built from the result.
    """
    rows, weights = shard.rows, shard.rows.row_weights
    person = rows.by_row(np.arange(rows.n_people))
    for factors, bundles, loadings in row_terms(terms, shard):
        if weights is not None:
            factors = weights if factors is None else factors * weights
        contributions = contributions + _sum_by_label(
            person, rows.n_people, bundles, factors, loadings
        )
    return contributions


def added_contributions(
    store: Store, score: Callable[[Shard], Floats]
) -> tuple[Floats, Floats] | None:
    """Return what to add to scores so that standard errors allow for trimming and imputing.

    The first array adds to each person's weighted contribution. The second has an extra row for
    each trimming threshold that may jump over equal values. `score` gives the weighted
    contributions, such as likelihood scores, of the people in any shard (some people's rows). The
    result is None if no rule adds anything, or if the sample is not held in memory.
    """

    def totals(perturbed_copies: Shard, unit: Ints, n_units: int, later: RuleTerms) -> Floats:
        contributions = _with_terms(perturbed_copies, score(perturbed_copies), later)
        return _sum_by_label(unit, n_units, np.arange(len(unit)), None, contributions)

    terms = rule_terms(store, totals)
    if not terms or store.whole is None:
        return None
    added = _with_terms(store.whole, 0, terms)
    return added, jump_contributions(terms, added.shape[1])
