"""The part of a methods section that describes the sample and the first stage.

It is written from the sample's account, the list of rules that a saved result keeps too.
"""

import itertools
import re
from collections.abc import Mapping, Sequence

from earndyn.data.intake.account import ALL_OUTCOMES, Entry
from earndyn.model.algebra.calendar import Calendar
from earndyn.model.description.schedules import year_ranges
from earndyn.results.sample import LARGE_WAVES, ModelSample
from earndyn.support.markup import Section, code, counted, sentences, verbatim
from earndyn.support.text import in_words

_REGRESSION = "We regress the log outcome on {1}, {0}, and analyse the residuals."
_ATTRITION = (
    "We correct for attrition by inverse-probability weighting. A logit gives the probability that "
    "a person is seen again after each observation. Its regressors are an intercept for each year, "
    "standardised log earnings and their square, the mean and standard deviation of the person's "
    "standardised log earnings to date, an indicator of the first observation, and a quadratic in "
    "age where ages are known.{} We divide each observation's weight by the product of these "
    "probabilities over the person's earlier observations, and cap the result at ten times "
    "what average rates of staying would give. Analytic standard errors take these weights as "
    "known, and a bootstrap estimates them again."
)
# The account's words for each step of reading and for each rule, and a journal's. A pattern's
# groups are set as code if one is named `code`.
_SHAPING = {
    r"(?P<code>[^=]*?) by wave: (.*)": "We take {0} from these variables, wave by wave: {1}.",
    r"(?P<code>[^=]*?) taken from (.*)": "We take {0} from {1}.",
    r"one implicate of (?P<code>.*)": (
        "The variable {0} numbers the implicates, and we count observations in the first of them."
    ),
    r"rows where (?P<code>.*)": "We read only the records for which {0} holds.",
    "spell dates present": "We drop spells whose first or last date is unknown.",
    r"spells from (?P<code>.*) to (.*) split into years": (
        "Each record is a spell that runs from {0} to {1}. We split its earnings over the calendar "
        "years that it spans, in proportion to its days in each, and count both its first and its "
        "last day."
    ),
    "rows of a person and year added up": (
        "We add up earnings, and any time worked, over a person's records in each year. Their "
        "other characteristics come from the record with the highest earnings."
    ),
    "largest row of a person and year": (
        "Of a person's records in each year, we keep the one with the highest earnings."
    ),
}
_RULES = {
    r"ages (\d+)-(\d+)": "We keep ages {0} to {1}.",
    r"years (\d+)-(\d+)": "We keep the years {0} to {1}.",
    r"where (?P<code>.*)": "We keep the observations for which {0} holds.",
    r"first stage by year: (?P<code>.*)": _REGRESSION.format("separately in each year", "{0}"),
    r"first stage pooled: (?P<code>.*)": _REGRESSION.format("pooling all years", "{0}"),
    r"at least (\d+) waves": "We keep the people who have at least {0} observations.",
    r"(\d+ years?) beside the edges of spells dropped": (
        "We drop {0} on each side of a gap in a person's record, and at the record's start and "
        "end unless the sample's own years or ages end there."
    ),
    r"top codes.* imputed from a Pareto tail of (\S+)%, seed \d+": (
        "We replace each top-coded value with a random draw from a Pareto distribution, which is "
        "fitted in each year by censored maximum likelihood to the top-coded observations and the "
        "top {0}% of the others."
    ),
    r"top codes.* dropped": "We drop top-coded observations.",
    r"weighted for attrition on past earnings": _ATTRITION.format(""),
    r"weighted for attrition on past earnings, also on (?P<code>.*)": _ATTRITION.format(
        " The logit also includes {0}."
    ),
    r"deflated": "We deflate the outcome by a price index.",
    r"(\d+)-year changes": "We then take {0}-year changes of the log outcome.",
    r"(\S+)% of each tail of (\w+) trimmed, by (.*)": (
        "We trim the top and bottom {0}% of {1} within each {2}."
    ),
    r"year means removed": "We subtract each year's mean, and analyse the residuals.",
    r"residuals corrected for the first stage's shrinkage": (
        "We scale the residuals up to correct for the degrees of freedom that the regression uses."
    ),
    re.escape(LARGE_WAVES): "We leave out the waves that have too few people to be disclosed.",
    r"(?P<code>.* = .*)": "We define {0}.",
}
_FORMULA_TERMS = {
    r"\bC\(|\bfactor\(|\bi\.": f"a categorical term such as {code('C(x)')} is a set of indicators",
    r"\bpoly\(": f"{code('poly(x, d)')} is a polynomial of degree {code('d')} in {code('x')}",
    r"[^*]\*[^*]": f"{code('*')} between terms includes both terms and their interaction",
}


def _rule_in_words(rule: str, wording: Mapping[str, str]) -> str:
    """Return the sentence that `wording` has for a line of the account, or "" if it has none."""
    for pattern, sentence in wording.items():
        if match := re.fullmatch(pattern, rule, re.DOTALL):
            return sentence.format(*map(code if match.groupdict() else str, match.groups()))
    return ""


def _dropped_on_reading(account: Sequence[Entry]) -> str:
    """Say which unusable observations were dropped before the user's own rules, if any were."""
    faults = []
    for entry in account[1:]:  # The account keeps only those checks that dropped rows.
        if _rule_in_words(entry.rule, _RULES):
            continue
        name, _, test = entry.rule.rpartition(" ")
        if test == "zero":
            faults.append(f"no positive value of {code(name.removesuffix(' above'))}")
        elif test in ("filler", "code"):
            meaning = "a token for no earnings" if test == "filler" else "a missing-value code"
            faults.append(f"{meaning} in {code(name.removesuffix(' not a'))}")
        elif name in ("id and year", "birth year"):
            faults.append("no identifier or year" if name == "id and year" else "no known age")
        else:
            faults.append(f"a missing value of {code(name)}")
    return f"We drop observations with {', or with '.join(faults)}." if faults else ""


def _rules_paragraph(account: Sequence[Entry]) -> str:
    """Describe one outcome's rules in their order, and explain any first stage's notation."""
    formulas = " ".join(entry.rule for entry in account if entry.rule.startswith("first stage"))
    glosses = [words for pattern, words in _FORMULA_TERMS.items() if re.search(pattern, formulas)]
    steps = list(itertools.takewhile(bool, (_rule_in_words(e.rule, _SHAPING) for e in account[1:])))
    rest = [account[0], *account[1 + len(steps) :]]
    return sentences(
        *steps,
        _dropped_on_reading(rest),
        *(_rule_in_words(entry.rule, _RULES) for entry in rest),
        f"In the regression's formula, {in_words(glosses)}." if glosses else "",
    )


def _outcome_in_words(roles: Mapping[str, str]) -> str:
    """Name an outcome's column, and any weeks or hours by which it was divided."""
    if not roles:  # The fit is of saved moments, or comes from a file of version 1 or 2.
        return ""
    if "residual" in roles:
        return f"The outcome is {code(roles['residual'])}, which already holds residuals."
    level = (
        code(roles["earnings"])
        if "earnings" in roles
        else f"the variable whose log is {code(roles['log_earnings'])}"
    )
    divisors = [code(roles[role]) for role in ("weeks", "hours") if role in roles]
    divided = f", divided by {in_words(divisors)}" if divisors else ""
    return f"The outcome is {level}{divided}. We analyse it in logs."


def _waves_in_words(calendar: Calendar) -> str:
    """Describe the waves, as in "33 waves (1970-1996, and every second year to 2008)"."""
    waves = calendar.waves.tolist()
    start = len(waves) - 1
    while start and waves[start] - waves[start - 1] == 2:
        start -= 1
    if len(waves) - start < 4:
        return f"{counted(len(waves), 'wave')} ({year_ranges(waves)})"
    biennial = f"every second year from {waves[start]} to {waves[-1]}"
    listed = f"{year_ranges(waves[: start + 1])}, and {biennial}" if start else biennial
    return f"{len(waves)} waves ({listed})"


def _size(entry: Entry) -> str:
    """Return a sample's size in words, as in "13,069 observations of 1,478 people"."""
    return f"{counted(entry.rows, 'observation')} of {counted(entry.people, 'person', 'people')}"


def _ages_in_words(sample: ModelSample) -> str:
    """Give the range of ages in the sample, and say how age is defined, if the panel has ages."""
    section = sample.shown_section
    if not section.has_ages:
        return ""
    ages = (section.waves - section.births[:, None])[section.count > 0]
    return (
        f"Ages run from {ages.min()} to {ages.max()}. Each person has one birth year, and age is "
        "the year less the birth year."
    )


def sample_section(sample: ModelSample, calendar: Calendar) -> Section:
    """Return the description of the sample: its rules in order, its first stage and its size."""
    account = sample.account
    if account[0].rule == "published moments":
        return Section("Data", ["We use a published table of moments, and no individual data."])
    blocks = []
    for name in calendar.outcomes or [""]:
        prefix = f"{name}: " if name else ""
        own = [
            entry._replace(rule=entry.rule.removeprefix(prefix))
            for entry in account
            if entry.rule.startswith(prefix) and entry.rule != ALL_OUTCOMES
        ]
        outcome = _outcome_in_words(sample.outcome_columns.get(name, {}))
        heading = f"We prepare {verbatim(name)} as follows." if name else ""
        blocks.append(sentences(heading, outcome, _rules_paragraph(own)))
    size = f"The final sample has {_size(account[-1])}, in {_waves_in_words(calendar)}."
    read = f"The data start with {_size(account[0])}."
    closing = sentences("" if calendar.outcomes else read, size, _ages_in_words(sample))
    return Section("Sample", [*filter(None, blocks), closing])
