"""Every two features work together, or are refused in words that are on a reviewed list.

A case works if its result is sound, and equals that of a plain twin. The twin has the same people
in a data frame, renamed and shuffled, and is fitted on one thread with no groups or saved files.
Set EARNDYN_PAIRS to another seed for other cases.
"""

import itertools
import os
import random

import numpy as np
import pytest

from tests.combinations import features
from tests.combinations.features import APART, FORMS, IMPLIES, KINDS, REFUSED, SOURCES, USES
from tests.helpers import close, refuses

# The panel is small, and most of the models are wrong for it.
pytestmark = pytest.mark.filterwarnings("ignore::earndyn.EarndynWarning")
KIND_OF = {name: number for number, (table, _, _) in enumerate(KINDS) for name in table}


def pairs_in(lists):
    return {frozenset(pair): rest for a, b, *rest in lists for pair in itertools.product(a, b)}


REFUSALS = pairs_in(REFUSED)
EXCLUDED = REFUSALS.keys() | pairs_in(APART).keys()


def pairs_of(case):
    return set(map(frozenset, itertools.combinations(case, 2)))


def with_implied(names):
    return frozenset([*names, *(IMPLIES[name] for name in names if name in IMPLIES)])


def is_possible(case):
    kinds = [KIND_OF[name] for name in case]
    has_room = all(kinds.count(kind) <= KINDS[kind][2] for kind in kinds)
    return (
        has_room and EXCLUDED.isdisjoint(pairs_of(case)) and not case >= features.AT_TIMES_REFUSED
    )


def completed(case, uncovered, draw):
    """Add, kind by kind, the features that meet the most features that they have not yet met."""
    for table, fewest, most in sorted(KINDS, key=lambda kind: (-kind[1], draw.random())):
        while (count := len(case & table.keys())) < most:
            larger = [with_implied([*case, name]) for name in table if name not in case]
            gains = {
                own: sum(frozenset((a, b)) in uncovered for a in own - case for b in case)
                for own in larger
                if is_possible(own)
            }
            best = max(gains, key=lambda own: (gains[own], draw.random()), default=None)
            if best is None or (count >= fewest and not gains[best]):
                break
            case = best
    return case


# Two uses of one result do not affect each other.
WANTED = [
    frozenset(pair)
    for pair in itertools.combinations(KIND_OF, 2)
    if is_possible(with_implied(pair)) and not set(pair) <= USES.keys()
]


def covering_cases(seed):
    draw, uncovered, cases = random.Random(seed), set(WANTED), []
    scarce_first = sorted(WANTED, key=lambda pair: sum(KINDS[KIND_OF[name]][2] for name in pair))
    for pair in scarce_first:
        if pair in uncovered:
            cases.append(completed(with_implied(pair), uncovered, draw))
            uncovered -= pairs_of(cases[-1])
    return cases


CASES = covering_cases(int(os.environ.get("EARNDYN_PAIRS", "0")))


def title(case):
    return ", ".join(name for name in KIND_OF if name in case)


def carried_out(case, frame, folder, first_rule=lambda panel: panel, **options):
    folder.mkdir()
    panel = features.panel_for(case, frame, folder, first_rule)
    fit, panel = features.estimate(case, panel, folder, **options)
    (form,) = features.chosen(FORMS, case)
    result = form(fit, folder)
    return fit, result, {name: use(result, panel) for name, use in USES.items() if name in case}


def twin_of(case, folder):
    frame = features.survey().sample(frac=1, random_state=0)
    if case.isdisjoint(features.DRAWS_BY_ID):
        frame = frame.assign(id=frame["id"] * 7919 % 10007, firm=frame["firm"] * 7919 % 10007)
    plain = case - SOURCES.keys() - features.LAYOUTS.keys()
    plain = plain - {"by group", "saved moments"} | {"data frame"}
    if "implicates" in case:  # A fit to the mean of their moments is not the mean of their fits.
        plain |= case & {"saved moments"}
    form = "bootstrap" if any("bootstrap" in name for name in case) else "as fitted"
    where = "sex == 1" if "by group" in case else None
    return carried_out(
        plain - FORMS.keys() | {form}, frame, folder, lambda p: p.select(where=where), threads=1
    )


def test_the_cases_hold_every_pair():
    assert set(WANTED) <= set().union(*map(pairs_of, CASES))
    assert all(len(pair) == 2 and pair <= KIND_OF.keys() for pair in EXCLUDED)


@pytest.mark.parametrize("case", CASES, ids=title)
def test_features_work_together(case, tmp_path):
    fit, result, used = carried_out(case, features.survey(), tmp_path / "case")
    twin_fit, twin, twin_used = twin_of(case, tmp_path / "twin")
    assert fit.converged or "posterior" in case
    assert result.params.equals(fit.params)
    assert (result.std_errors > 0).any() or {*fit.fixed, *fit.unidentified} == {*fit.params.index}
    assert not getattr(result, "failures", None)
    if "saved moments" in case and "min_count" in case:
        return  # The saved covariance is masked, which moves weights and standard errors.
    if fit.params.abs().max() > 100:  # A loading has diverged, and where it stops is arbitrary.
        assert fit.verdict.level == twin_fit.verdict.level == "doubtful"
        close(fit.objective, twin_fit.objective, 1e-6)
        return
    close(fit.params, twin_fit.params, 1e-3, 1e-5)
    close(fit.std_errors, twin_fit.std_errors, 1e-2, 1e-6)
    # Registers and groups draw each person a Poisson number of times, and the twin does not.
    if twin is twin_fit or case.isdisjoint({"register", "by group"}):
        close(result.std_errors, twin.std_errors, 1e-2, 1e-5)
        for name, numbers in used.items():
            np.testing.assert_allclose(
                np.array(numbers, float), np.array(twin_used[name], float), 1e-2, 1e-5, err_msg=name
            )


@pytest.mark.parametrize("pair", sorted(REFUSALS, key=title), ids=title)
def test_the_listed_pairs_are_refused(pair, tmp_path):
    case = with_implied(pair)
    for table, fewest, _ in KINDS:
        case |= set(list(table)[:fewest]) if case.isdisjoint(table) else set()
    with refuses(REFUSALS[pair][0]):
        carried_out(case, features.survey(), tmp_path / "case")


def test_optimal_weights_from_a_covariance_that_is_partly_withheld_name_that_cause(tmp_path):
    others = {"data frame", "two outcomes", "years selected", "imputed top codes", "drop_edges"}
    others |= {"deflate", "by cohort", "as fitted"}
    with refuses("saved under a minimum count"):
        case = others | features.AT_TIMES_REFUSED
        carried_out(case, features.survey(has_leavers=False), tmp_path / "case")
