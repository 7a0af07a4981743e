"""equality_test: whether groups have the same parameters, also where they share clusters."""

import itertools
import string
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from earndyn.bootstrapping.replicates import Replicates
from earndyn.data.panel import finished
from earndyn.data.stores.census import effective_size, share_units
from earndyn.data.stores.store import Store
from earndyn.inference.comparability import comparable, components_of
from earndyn.inference.group_gaps import (
    gap_statistic,
    is_regular_fit,
    joint_estimates,
    least_over_accepted_points,
)
from earndyn.inference.permutation import is_worth_scaling, permutation_scale
from earndyn.moments.estimated_rules.terms import estimated_rules
from earndyn.numerics.distributions import hotelling_pvalue
from earndyn.results.contents import Contents, has_model
from earndyn.results.estimates import Estimates
from earndyn.results.groups import Groups, Results, named
from earndyn.results.hypothesis import HypothesisTest, build_test_result, explanations_of
from earndyn.results.model_estimates import ModelEstimates
from earndyn.results.result import Result, contents_of
from earndyn.support.blas import serial_blas
from earndyn.support.errors import EarndynError, holding_warnings, listing, require_choice

# With fewer in a group, earnings' skewness makes the unscaled test reject too often.
_PEOPLE_A_PARAMETER = 40


def _testable(estimates: Estimates) -> set[str]:
    """Return the names of the parameters that are identified, not fixed, and have a variance.

    An estimate at a bound counts. It reports no standard error, but in another sample it would
    move.
    """
    is_known = estimates.identified & ~estimates.is_fixed & (estimates.covariance.diagonal() > 0)
    return set(estimates.names(is_known))


def _parameters_to_test(
    all_estimates: Mapping[str, Estimates], wanted: Sequence[str] | None
) -> list[str]:
    """List the parameters to test, or refuse any that some group does not determine.

    A `wanted` family or component stands for the members that all groups determine, and None for
    every such parameter.
    """
    first = next(iter(all_estimates.values()))
    testable = {label: _testable(estimates) for label, estimates in all_estimates.items()}
    common = [name for name in first.names() if all(name in names for names in testable.values())]
    labels = [label for estimates in all_estimates.values() for label in estimates.labels]
    known = [*(label.partition(mark)[0] for mark in ".[" for label in labels), *labels]
    chosen = common if wanted is None else []
    for name in wanted or ():
        require_choice("parameter", name, known)
        members = [
            member for member in common if name in (member, *(member.partition(x)[0] for x in "[."))
        ]
        if not members:
            lacking = [
                label
                for label, names in testable.items()
                if not any(name in other for other in names)
            ]
            if not lacking:
                raise EarndynError(
                    f"Cannot test {name}: there is no year in which all groups estimate it. To "
                    f"compare periods, fit a model in which {name} is constant."
                )
            raise EarndynError(
                f"Cannot test {name}: in {listing(map(repr, lacking))} it is absent, fixed, not "
                "identified or without a standard error. Leave it out."
            )
        chosen += members
    if not chosen:
        raise EarndynError("There is no parameter to test. Name some that all groups estimate.")
    return chosen


def _stores(all_estimates: Sequence[Estimates]) -> list[Store] | None:
    """Return the data behind each group's estimates, or None if some panel is not at hand.

    A test of equality needs them to see whether groups share people or clusters, and how large they
    are. Groups that are clustered differently are refused.
    """
    panels = [estimates.sample.panel_at_hand for estimates in all_estimates]
    stores = [finished(panel) for panel in panels if panel is not None]
    if len({(store.roles.clusters, store.roles.stratum_columns) for store in stores}) > 1:
        raise EarndynError(
            "The groups are not clustered alike. Give every group's panel the same cluster= and "
            "strata=."
        )
    return stores if len(stores) == len(panels) else None


def _irregularity_notes(all_estimates: Mapping[str, Estimates], names: Sequence[str]) -> list[str]:
    """Return notes on the groups in which a tested estimate is at a bound or weakly identified."""

    def labels(irregular: Callable[[Estimates], Sequence[str]]) -> list[str]:
        """List the groups for which `irregular` names one of the tested parameters."""
        return [
            label
            for label, estimates in all_estimates.items()
            if set(irregular(estimates)) & set(names)
        ]

    causes = {
        "a tested estimate is at a bound": labels(lambda estimates: estimates.at_bound),
        "values far from a tested estimate fit about as well": labels(
            lambda estimates: estimates.names(estimates.parameter_band(0.95).widened)
        ),
    }
    return [
        f"In {'; '.join(groups)} {cause}, so the p-value is rough. Minimum-distance fits from the "
        "panel allow for that, if they have the default cov_type."
        for cause, groups in causes.items()
        if groups
    ]


def _ignored_rule_notes(contents: Sequence[Contents], stores: Sequence[Store]) -> list[str]:
    """Return a note if the standard errors ignore an estimated sample rule, such as trimming."""
    rules = {
        rule
        for result, store in zip(contents, stores)
        for rule in estimated_rules(store)
        if rule not in result.allowed_rules
    }
    text = (
        "The standard errors leave out the sampling error of each group's "
        f"{' and '.join(sorted(rules))}, so the test rejects too often. Fit again by minimum "
        "distance or likelihood, whose standard errors and bootstraps allow for it. For changes, "
        "use Design(differences=) in place of changes()."
    )
    return [text] if rules else []


def _mirror_image_notes(all_estimates: Mapping[str, Estimates], names: Sequence[str]) -> list[str]:
    """Return a note if only some groups' MA terms are not invertible, or have another sign.

    An MA process and its mirror image fit alike with different variances, so the groups may differ
    only in which of the two was found.
    """

    def is_mirrored(estimates: Estimates) -> bool:
        """Return whether a tested component would change if it were put in its preferred form."""
        if not isinstance(estimates, ModelEstimates):
            return False
        if (other := estimates.space.mirrored(estimates.working)) is None:
            return False
        changed = estimates.names(~np.isclose(estimates.space.reported(other), estimates.point))
        return bool(components_of(changed) & components_of(names))

    labels = [label for label, estimates in all_estimates.items() if is_mirrored(estimates)]
    text = (
        f"In {'; '.join(labels)} alone the MA terms are not invertible, or have another sign. "
        "Their mirror image may fit nearly as well with other variances, so the groups may only "
        "seem to differ. Fix the MA terms at common values, and test again."
    )
    return [text] if 0 < len(labels) < len(all_estimates) else []


def _general_notes(
    results: Mapping[str, Result], degrees: int, has_panels: bool, is_scaled: bool
) -> list[str]:
    """Return the general reasons to doubt an equality test, such as a small or doubtful group.

    `is_scaled` says whether the small-sample correction was applied.
    """
    all_estimates = [contents_of(result).estimates for result in results.values()]
    doubtful = [label for label, result in results.items() if result.verdict.warnings]
    fewest = min(estimates.n_people or np.inf for estimates in all_estimates)
    n_tested = degrees // (len(all_estimates) - 1)
    is_small = fewest < _PEOPLE_A_PARAMETER * n_tested
    unjudged = [
        label
        for label, result in results.items()
        if has_model(contents_of(result)) and not result.verdict.is_judged
    ]
    notes = {
        f"The fits of {listing(unjudged, 5)} were made with diagnostics=False, so the test does "
        "not allow for distant values that fit about as well.": unjudged,
        f"The verdict is doubtful in {'; '.join(doubtful)}, and so the test is doubtful "
        "too.": doubtful,
        "The groups' first or last waves differ, so a parameter may not mean the same in each. To "
        "avoid that, select the years that all groups have.": len(
            {group.year_range for group in all_estimates}
        )
        > 1,
        f"A group of {fewest:,} people is small for a test of {n_tested} "
        f"parameter{'s' if n_tested > 1 else ''}, so the test rejects too often. Test fewer "
        "parameters at once, or use larger groups.": is_small and not is_scaled,
        "At least one fit holds no panel, so the groups are taken to share no people or clusters. "
        "If they do share some, fit them again from the panel and test those fits.": not has_panels,
    }
    return [text for text, applies in notes.items() if applies]


def _pvalue(
    statistic: float, degrees: int, scale: float, stores: Sequence[Store], resamples: Sequence[int]
) -> tuple[float, str]:
    """Return the p-value of a Wald statistic, and the name of the distribution that gave it.

    The distribution is chi-squared times `scale`. With clusters or resamples it is Hotelling's
    T-squared, since their number limits what is known of a covariance, unless a `scale` above one
    gives a higher p-value.
    """
    from scipy.special import chdtrc

    sizes = [effective_size(store) for store in stores]
    clusters = min((n - n_strata + 1 if n else 0 for _, n, n_strata in sizes), default=0)
    name = f"chi-squared({degrees})" + (f" times {scale:.2f}" if scale > 1 else "")
    scaled = chdtrc(degrees, statistic / scale), name
    if 0 < clusters <= degrees:
        raise EarndynError(
            f"A group has too few clusters ({clusters}) for this test, which needs over {degrees}. "
            "Test fewer parameters, or use smaller clusters."
        )
    if not (units := min(filter(None, [clusters, *resamples]), default=0)):
        return scaled
    hotelling = hotelling_pvalue(statistic, degrees, units)
    return scaled if scale > 1 and scaled[0] > hotelling[0] else hotelling


def equality_test(fits: Results, parameters: str | Sequence[str] | None = None) -> HypothesisTest:
    """Test that parameters are the same in all groups.

    It is a Wald test. Let b stack the groups' estimates, V be their joint covariance, and D take
    the differences between neighbouring groups. The statistic is::

        (D b)' inverse(D V D') (D b)

    Under the null it is chi-squared, with (groups - 1) * parameters degrees of freedom. Where
    groups share clusters, as husbands and wives share households, or share people, V allows for the
    covariance between their estimates. Where an estimate is at a bound or weakly determined,
    minimum-distance fits are compared at their common mean, as in a score test: b is then one
    unbounded Newton step from there, which gives Neyman's C(alpha) statistic. Where a
    group is small, the chi-squared distribution is scaled to allow for skewed earnings.

    Parameters
    ----------
    fits : Groups, dict or list
        Two results or more, as from `fit_groups`. Of bootstraps, it uses the draws.
    parameters : str or list of str, optional
        `transitory.var` stands for all its years that every group determines, and `transitory`
        for that whole component.
        Left out, all that the groups have in common.

    Returns
    -------
    HypothesisTest
        The statistic, its p-value and the null in words.

    Raises
    ------
    EarndynError
        If a group has no standard error for a parameter, or its meaning differs between groups,
        as it does when their base years or a spline's knots differ.

    Examples
    --------
    >>> people = ed.Panel(frame.assign(odd=frame["id"] % 2), id="id", age="age", earnings="earn")
    >>> fits = ed.fit_groups(people, ed.presets.rip(), by="odd")
    >>> ed.equality_test(fits, ["transitory.var"]).pvalue > 0.01
    True
    """
    results = named(fits)
    if len(results) < 2:
        raise EarndynError("The test needs two groups or more. Pass the result of fit_groups.")
    contents = list(map(contents_of, results.values()))
    by_label = {label: each.estimates for label, each in zip(results, contents)}
    all_estimates = list(by_label.values())
    is_several = isinstance(parameters, Iterable) and not isinstance(parameters, str)
    wanted: Any = None if parameters is None else list(parameters) if is_several else [parameters]
    # If all results are bootstraps, their draws give the covariance, and are counted later.
    are_bootstraps = all(isinstance(each, Replicates) for each in contents)
    with_own_covariance = [] if are_bootstraps else all_estimates
    for estimates in with_own_covariance:
        estimates.require_testable(1)  # With no resamples, no parameter would seem to be estimated.
    names, notes = comparable(
        [each for each in all_estimates if isinstance(each, ModelEstimates)],
        _parameters_to_test(by_label, wanted),
    )
    for estimates in with_own_covariance:
        estimates.require_testable(len(names))
    stores = _stores(all_estimates)
    with serial_blas():
        is_shared = stores is not None and share_units(stores)
        by_unit = stores is not None and is_worth_scaling(stores, len(names))
        values, joint, is_normal, influences = joint_estimates(contents, names, is_shared, by_unit)
        scale = None if influences is None else permutation_scale(influences)
        statistic, degrees = gap_statistic(values, joint, len(all_estimates))
        statistic = min(statistic, least_over_accepted_points(all_estimates, names, joint))
    # Each gap draws on the resamples of another group.
    resamples = [
        each.resamples * (len(results) - 1) for each in with_own_covariance if each.resamples
    ]
    pvalue, distribution = _pvalue(statistic, degrees, scale or 1.0, stores or (), resamples)
    if is_normal and not all(map(is_regular_fit, all_estimates)):
        distribution += ", C(alpha)"
    notes += _general_notes(results, degrees, stores is not None, scale is not None)
    notes += _ignored_rule_notes(contents, stores or ()) + _mirror_image_notes(by_label, names)
    notes += [] if is_normal else _irregularity_notes(by_label, names)
    null = f"the groups ({'; '.join(results)}) have the same {listing(wanted or ['parameters'])}"
    return build_test_result(statistic, pvalue, null, distribution, notes, *all_estimates)


def equality_table(groups: Groups[Result]) -> pd.DataFrame:
    """Tabulate a test of equality across groups for each family of parameters that allows one."""
    rows = {}
    first = contents_of(next(iter(groups.values()))).estimates
    for family in dict.fromkeys(name.partition("[")[0] for name in first.names()):
        with holding_warnings(), suppress(EarndynError):
            test = equality_test(groups, family)
            rows[family] = test.statistic, test.pvalue, test.distribution, test.notes
    columns = ["statistic", "pvalue", "distribution", "note"]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="parameter"), columns)
    return table.assign(note=table["note"].map(" ".join))


def with_footnotes(tests: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Return a table of equality tests with letters in place of its notes, and the footnotes.

    This keeps the printed table narrow. Each footnote gives a letter and its note, or explains a
    term in the column of distributions.
    """
    marks = itertools.chain(string.ascii_lowercase, map(str, itertools.count(27)))
    letters = dict(zip(filter(None, tests["note"].unique()), marks))
    marked = tests.assign(note=[letters.get(note, "") for note in tests["note"]])
    footnotes = [f"{letter}: {text}" for text, letter in letters.items()]
    footnotes += explanations_of(list(tests["distribution"]))
    return marked if letters else tests.drop(columns="note"), footnotes
