"""The autocovariances that a model implies, as equations in the letters of its description."""

from earndyn.model.components.arma import ARMA
from earndyn.model.components.profile import Profile
from earndyn.model.components.random_walk import RandomWalk
from earndyn.model.components.semiparametric import Semiparametric
from earndyn.model.components.skill import Skill
from earndyn.model.description.components import Writer
from earndyn.model.description.schedules import indices
from earndyn.model.parts.component import Component
from earndyn.model.parts.correlation import correlated_pairs
from earndyn.support.markup import Equation, sentences

_OPENING = (
    "The terms of $y_{it}$ are uncorrelated, so its autocovariance is the sum of their "
    "autocovariances, in which any price or loading enters once for each of the two years."
)
_YEARS = r"For years $t' \le t$, with $s$ running from the year of entry to $t'$,"


def _covariance(writer: Writer, formula: str) -> str:
    """Return the equation that sets the autocovariance of a component's state to `formula`."""
    state = writer.letter("state")
    return rf"\operatorname{{Cov}}({state}_{{it}}, {state}_{{it'}}) = {formula}"


def _summed(writer: Writer, weights: str = "") -> str:
    """Return the sum of the variances of a component's shocks, each times `weights`."""
    return rf"\sum_s {weights}\operatorname{{Var}}({writer.letter('shock')}_{{is}})"


def _of_arma(writer: Writer, arma: ARMA) -> tuple[str, str] | None:
    """Return an ARMA process's autocovariance and a remark, or None if no short formula holds."""
    if arma.initial != "zero" or indices(arma.rho_by) or indices(arma.ma_by) or arma.personal:
        return None
    if not arma.ar and not arma.ma:
        return "", "White noise contributes its variance if $t' = t$, and nothing otherwise."
    if not arma.ma:
        weights = rf"{writer.letter('rho')}^{{t + t' - 2s}} \, "
        return _covariance(writer, _summed(writer, weights)), ""
    ma = writer.letter("ma")
    beyond = f"${ma}_j = 0$ for $j > {arma.ma}$"
    if arma.ar:
        response = writer.letter("response")
        recursion = f"{response}_j = {writer.letter('rho')} {response}_{{j-1}} + {ma}_j"
        remark = f"Here ${response}_0 = 1$ and ${recursion}$, with {beyond}."
    else:
        response, remark = ma, f"Here ${ma}_0 = 1$, and {beyond}."
    weights = rf"{response}_{{t-s}} \, {response}_{{t'-s}} \, "
    return _covariance(writer, _summed(writer, weights)), remark


def _of_component(writer: Writer, component: Component) -> tuple[str, str] | None:
    """Return a component's autocovariance and a remark, either of which may be empty.

    Return None if no short formula holds for the component.
    """
    match component:
        case Skill(degree=1, knots=0):
            price = writer.letter("price")
            prices = f"{price}_{{1,t}} \\, {price}_{{1,t'}} " if indices(component.price) else ""
            variance = rf"\operatorname{{Var}}({writer.letter('skill')}_i)"
            return "", f"Skill contributes ${prices}{variance}$."
        case Skill():
            pricing, skill = writer.letter("pricing"), writer.letter("skill")
            product = rf"{pricing}_t({skill}_i) \, {pricing}_{{t'}}({skill}_i)"
            return "", f"Skill contributes $E[{product}]$."
        case Profile(slope=False):
            return "", rf"The fixed effect contributes $\sigma^2_{{{writer.letter('level')}}}$."
        case Profile():
            level, slope = writer.letter("level"), writer.letter("slope")
            cross = rf" + \sigma_{{{level}{slope}}} (x_{{it}} + x_{{it'}})"
            total = rf"\sigma^2_{{{level}}}{'' if component.cov is False else cross}"
            total += rf" + \sigma^2_{{{slope}}} x_{{it}} x_{{it'}}"
            return "", f"The fixed effect and the growth rate together contribute ${total}$."
        case RandomWalk(risk_degree=0, first_by_cohort=False, time_aggregation=False):
            start = rf"\operatorname{{Var}}({writer.letter('state')}_{{i0}}) + "
            return _covariance(writer, (start if component.initial else "") + _summed(writer)), ""
        case ARMA():
            return _of_arma(writer, component)
        case Semiparametric():
            response = writer.letter("response")
            weights = rf"{response}_{{x,t-s}} \, {response}_{{x',t'-s}} \, "
            remark = f"Here $x = x_{{it}}$ and $x' = x_{{it'}}$, and ${response}_{{x,0}} = 1$."
            return _covariance(writer, _summed(writer, weights)), remark
    return None


def implied_covariances(writers: dict[str, Writer]) -> list[str]:
    """Return the blocks that give a model's autocovariances, or none if they have no short form."""
    model = next(iter(writers.values())).dated_model.model
    parts = [_of_component(writers[name], each) for name, each in model.components.items()]
    known = [part for part in parts if part is not None]
    equations = [equation for equation, _ in known if equation]
    if (
        model.outcomes
        or correlated_pairs(model.components)
        or len(known) < len(parts)
        or not equations
    ):
        return []
    marks = [*"," * (len(equations) - 1), "."]
    return [
        sentences(_OPENING, _YEARS),
        *(Equation(f"{equation} {mark}") for equation, mark in zip(equations, marks)),
        # The remarks that explain the equations come first.
        sentences(*dict.fromkeys(remark for _, remark in sorted(known, key=lambda p: not p[0]))),
    ]
