"""A parameter in words, and its symbol in the paper that its model comes from."""

import re

from earndyn.model.components.skill import Skill
from earndyn.model.description.notation import Paper, closest_paper
from earndyn.model.model import Model

_WORDS = {
    "var": "Variance of shocks",
    "third": "Third moment of shocks",
    "rho": "Persistence",
    "ma": "MA coefficient",
    "price": "Price",
    "price2": "Quadratic price",
    "price3": "Cubic price",
    "price4": "Quartic price",
    "price5": "Quintic price",
    "loading": "Loading",
    "var_level": "Variance of levels",
    "var_slope": "Variance of growth rates",
    "cov": "Covariance of level and growth",
    "third_level": "Third moment of levels",
    "third_slope": "Third moment of growth rates",
    "var_initial": "Variance at entry",
    "third_initial": "Third moment at entry",
    "var_first": "Variance before the first wave",
    "third_first": "Third moment before the first wave",
    "entry_ratio": "Variance ratio at entry",
    "log_var": "Log variance, age term",
    "age_slope": "Age slope of the response",
    "decay": "Rate of decay",
    "weight": "Weight of decay",
    "lag": "Response at lag",
    "mix_weight": "Share of the main normal",
    "mix_mean": "Mean of normal",
    "mix_var": "Variance of normal",
    "var_spline": "Variance, spline term",
    "var_spread": "Spread of heterogeneous variances",
    "rho_spread": "Spread of heterogeneous persistence",
    "risk": "Risk by skill",
    "pass_through": "Pass-through to",
    "skew": "Skewness",
    "excess_kurtosis": "Excess kurtosis",
    "iqr": "Interquartile range",
}
# Skill is a fixed trait and has no shocks, so its labels do not speak of any.
_OF_A_TRAIT = {"var": "Variance", "third": "Third moment"}
_BETWEEN = {"cov": "Covariance", "corr": "Correlation"}
_BY = {"age": "factor at age", "cohort": "factor for cohort"}
_HEADINGS = {"skill": "Skill", "profile": "Fixed profile", "measurement": "Measurement error"}
# Each paper's symbols are in LaTeX, and a dot stands for the index.
_LOCHNER_SHIN = {
    "skill.var": r"\sigma^2_\theta",
    "skill.third": r"\sigma^3_\theta",
    "skill.price": "m_{1,.}",
    **{f"skill.price{degree}": f"m_{{{degree},.}}" for degree in range(2, 6)},
    "permanent.var": r"\sigma^2_{\eta,.}",
    "permanent.third": r"\sigma^3_{\eta,.}",
    "transitory.var": r"\sigma^2_{\xi,.}",
    "transitory.third": r"\sigma^3_{\xi,.}",
    "transitory.ma": r"\beta_{.}",
    "transitory.rho": r"\rho",
}
_MOFFITT_ZHANG = {
    "permanent.loading": r"\alpha_{.}",
    "permanent.log_var": r"\delta_{.}",
    "transitory.loading": r"\beta_{.}",
    "transitory.log_var": r"\gamma_{.}",
    "transitory.entry_ratio": "k",
    "transitory.age_slope": r"\pi",
    "transitory.decay": r"\lambda_{.}",
    "transitory.weight": "w_{.}",
    "transitory.lag": r"\eta_{.}",
}
_TONETTI = {
    "profile.var_level": r"\sigma^2_\alpha",
    "profile.var_slope": r"\sigma^2_\beta",
    "profile.cov": r"\sigma_{\alpha\beta}",
    "persistent.rho": r"\rho",
    "persistent.var": r"\sigma^2_{\nu,.}",
    "transitory.var": r"\sigma^2_{\epsilon,.}",
    "transitory.ma": r"\theta_{.}",
}
_BLUNDELL_PISTAFERRI_PRESTON = {
    "permanent.var": r"\sigma^2_{\zeta,.}",
    "permanent.pass_through": r"\phi",
    "transitory.var": r"\sigma^2_{\epsilon,.}",
    "transitory.pass_through": r"\psi",
    "transitory.ma": r"\theta",
    "taste.var": r"\sigma^2_\xi",
    "noise.var": r"\sigma^2_{u,.}",
}
_SYMBOLS: dict[Paper, dict[str, str]] = {
    "Lochner and Shin": _LOCHNER_SHIN,
    "Moffitt and Zhang": _MOFFITT_ZHANG,
    "Tonetti": _TONETTI,
    "Blundell and others": _BLUNDELL_PISTAFERRI_PRESTON,
}


def parts_of(name: str) -> tuple[str, str, str]:
    """Split a parameter's name into its component, what is estimated, and its index.

    For example, "transitory.var[1990]" gives ("transitory", "var", "1990").
    """
    family, _, index = name.partition("[")
    component, _, what = family.partition(".")
    return component, what, index.removesuffix("]")


def heading(component: str) -> str:
    """Return the heading above a component's rows in a table, such as "Permanent component"."""
    return _HEADINGS.get(component, f"{component.replace('_', ' ').capitalize()} component")


def with_index(words: str, index: str) -> str:
    """Append a parameter's index to its label, as in "Price, 1990" or "Response at lag 2"."""
    index = index.replace(",", ", ")
    needs_comma = bool(re.fullmatch(r"\d{4}|[a-z].*", index)) and not words.endswith(
        (" to", "cohort")
    )
    return f"{words}{',' if needs_comma else ''} {index}" if index else words


def label(name: str, model: Model) -> str:
    """Return a parameter's label for use under its component's heading, such as "Persistence"."""
    component, what, index = parts_of(name)
    is_trait = isinstance(model.components.get(component), Skill)
    words = _WORDS | _OF_A_TRAIT if is_trait else _WORDS
    other = getattr(model.components.get(component), "correlated_with", None)
    if other and what in _BETWEEN:
        return f"{_BETWEEN[what]} with {other.replace('_', ' ')} shocks"
    stem, _, axis = what.rpartition("_")
    if what not in words and stem in words and axis in _BY:
        return with_index(f"{words[stem].removesuffix(' to')}, {_BY[axis]}", index)
    if match := re.fullmatch(r"(slope|risk)(\d+)", what):
        kind = {"slope": "Price slope at knot", "risk": "Risk by skill, degree"}[match[1]]
        return with_index(f"{kind} {match[2]}", index)
    if what == "ma" and index.isdigit():
        return f"MA({index}) coefficient"
    return with_index(words.get(what, what.replace("_", " ").capitalize()), index)


def phrase(family: str, model: Model) -> str:
    """Return words for a parameter family that name its component too, for use in a sentence.

    For example, "transitory.var" gives "variance of transitory shocks".
    """
    words = label(family, model).removesuffix(" to").removesuffix(" at lag")
    words = words if words.startswith("MA") else words[0].lower() + words[1:]
    component, what, _ = parts_of(family)
    name = component.replace("_", " ")
    if "shocks" in words:
        return words.replace("shocks", f"{name} shocks")
    if component == "skill" and " of " not in words:
        return f"{words} of skill"
    return (
        "persistence (rho)" if (component, what) == ("persistent", "rho") else f"{words} ({name})"
    )


def symbols_of(model: Model) -> dict[str, str]:
    """Return the LaTeX symbols, by parameter family, of the paper that the model is closest to."""
    return _SYMBOLS[closest_paper(model)]


def with_subscript(symbol: str, index: str) -> str:
    """Return a parameter's LaTeX symbol with `index`, such as a year, in its subscript.

    A dot marks the place, so "m_{1,.}" with "1990" gives "m_{1,1990}". The dot is dropped if
    `index` is empty.
    """
    index = re.sub(r"[^\w,]", "", index).replace("_", "")
    filled = symbol.replace(".}", f"{index}}}")
    return filled.replace(",}", "}").replace("_{}", "")
