"""The part of a methods section that states the model."""

import numpy as np

from earndyn.model.components.arma import ARMA
from earndyn.model.components.profile import Profile
from earndyn.model.components.random_walk import RandomWalk
from earndyn.model.components.semiparametric import Semiparametric
from earndyn.model.components.skill import Skill
from earndyn.model.dated import DatedModel
from earndyn.model.description.components import Described, Writer
from earndyn.model.description.covariances import implied_covariances
from earndyn.model.description.notation import Notation
from earndyn.model.description.schedules import FREE_IN_EACH_WAVE
from earndyn.model.model import Model
from earndyn.model.parts.correlation import correlated_pairs, has_covariance
from earndyn.support.markup import Equation, Section, sentences, verbatim
from earndyn.support.text import in_words


def _source(model: Model) -> str:
    """Return a sentence that credits the paper whose components the model has, if there is one."""
    components = model.components.values()
    kinds = set(map(type, components))
    if model.outcomes:
        passes = any(isinstance(each, RandomWalk) and each.passes_to for each in components)
        return "The model builds on Blundell, Pistaferri and Preston (2008)." if passes else ""
    if kinds >= {RandomWalk, Semiparametric}:
        return "We use the extended semiparametric (ESP) model of Moffitt and Zhang (2018)."
    if kinds >= {Skill, RandomWalk, ARMA}:
        return "The model builds on Lochner and Shin (2014)."
    return "Tonetti (2011) reviews models of this kind." if kinds == {Profile, ARMA} else ""


def _sums(model: Model, described: dict[str, Described]) -> list[str]:
    """Return the opening sentence, and an equation for each outcome that adds up its terms."""
    if not model.outcomes:
        return [
            "The residual log earnings of person $i$ in year $t$ are",
            Equation(f"y_{{it}} = {' + '.join(each.term for each in described.values())} ."),
        ]
    terms: dict[str | None, list[str]] = {outcome: [] for outcome in model.outcomes}
    for name, each in described.items():
        for outcome, term in [(model.components[name].outcome, each.term), *each.passed]:
            terms[outcome].append(term)
    symbols = [f"y^{{({number})}}_{{it}}" for number in range(1, len(terms) + 1)]
    names = (f"${symbol}$ for {verbatim(name)}" for symbol, name in zip(symbols, terms))
    marks = [*"," * (len(terms) - 1), "."]
    return [
        f"The residuals of person $i$ in year $t$, {in_words(names)}, are",
        *(
            Equation(f"{symbol} = {' + '.join(own)} {mark}")
            for symbol, own, mark in zip(symbols, terms.values(), marks)
        ),
    ]


def _timing(dated_model: DatedModel, text: str) -> str:
    """Say when shocks begin, and define years since entry if the model's `text` uses them."""
    calendar = dated_model.calendar
    entry = (
        f"People enter at age {calendar.entry_age}."
        if calendar.has_ages
        else f"Everyone is treated as one cohort that enters in {calendar.entries[0]}."
    )
    return sentences(
        entry,
        "From the year of entry on, they receive shocks in every calendar year, whether or not "
        "they are observed in it.",
        "The number of years since entry is $x_{it}$." if "x_{it}" in text else "",
    )


def _interpolation(dated_model: DatedModel, text: str) -> str:
    """Say what yearly parameters are in years that are no waves, if the model has such years."""
    calendar = dated_model.calendar
    rules = []
    if (np.diff(calendar.waves) > 1).any():
        rules.append("is interpolated linearly between waves")
    if calendar.years[0] < calendar.waves[0]:
        unless = ", unless it has a trend" if "trend before" in text else ""
        rules.append(f"takes the first wave's value in all earlier years{unless}")
    if FREE_IN_EACH_WAVE not in text or not rules:
        return ""
    return f"A parameter that is free in each wave {in_words(rules)}."


def _correlations(model: Model) -> str:
    """Say which components' shocks are not independent after all, or return "" if none."""
    components = model.components
    kinds = {
        pair: "covariance" if has_covariance(*map(components.get, pair)) else "correlation"
        for pair in correlated_pairs(components)
    }
    return sentences(
        *(
            f"As an exception, the shocks of the {verbatim(name.replace('_', ' '))} and "
            f"{verbatim(other.replace('_', ' '))} components in the same year have a constant "
            f"{kind}."
            for (name, other), kind in kinds.items()
        )
    )


def model_section(dated_model: DatedModel) -> Section:
    """Return the model's equations and assumptions, as they apply to the fitted waves."""
    model = dated_model.model
    notation = Notation(model)
    writers = {name: Writer(name, dated_model, notation) for name in model.components}
    described = {name: writers[name].describe(each) for name, each in model.components.items()}
    details = [block for each in described.values() for block in each.blocks]
    opening, *equations = _sums(model, described)
    text = " ".join([*equations, *details])
    independence = (
        "Shocks are independent over time, of each other and of any fixed traits, and the "
        "components' traits are independent of each other."
        if sum(each.has_level for each in model.components.values()) > 1
        else "Shocks are independent over time, of each other and of any fixed traits."
    )
    blocks = [
        sentences(_source(model), opening),
        *equations,
        sentences(_timing(dated_model, text), independence, _correlations(model)),
        *details,
        _interpolation(dated_model, text),
        *implied_covariances(writers),
    ]
    return Section("Model", [block for block in blocks if block])
