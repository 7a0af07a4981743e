"""The random walk component as users state it, with the checks of its arguments."""

from dataclasses import dataclass
from typing import get_args

from earndyn.model.algebra.scope import Scope
from earndyn.model.components.risky_walk import RiskyWalk
from earndyn.model.components.walk_part import AggregatedWalk, Walk, WalkSettings
from earndyn.model.parts.component import (
    Part,
)
from earndyn.model.parts.heterogeneity import PersonalVariance, checked_heterogeneity
from earndyn.model.parts.pass_through import checked_pass_through
from earndyn.model.schedules.ages import ByCohort
from earndyn.model.schedules.schedule import require_shock_schedule
from earndyn.model.schedules.years import Constant, require_year_schedule
from earndyn.support.errors import EarndynError, require_flag, require_whole


@dataclass(frozen=True, kw_only=True)
class RandomWalk(WalkSettings):
    """A permanent component: the sum of all of a person's shocks since entry.

    For person i in year t, with s running over the years from entry to t::

        y[i,t] = loading[t] * (initial[i] + sum over s of h[i,s] * eta[i,s])
        h[i,s] = 1 + risk[s] * theta[i] + risk2[s] * theta[i]^2 + ...

    The shocks eta are independent with mean zero. Their variance is the parameter `var` and their
    third moment is `third`. The starting value has `var_initial` and `third_initial`. The
    parameters `loading`, `risk`, `risk2` and `risk3` are named as in the equations, and theta is
    the model's skill. By default the loading and h are one, and the starting value is zero.

    Parameters
    ----------
    var : schedule
        The schedule of the shocks' variance.
    initial : bool
        Adds a person-specific starting value, with variance `var_initial`.
    loading : schedule
        A calendar factor on the whole component.
    base_year : int, optional
        The wave in which that factor is one. By default, the first.
    priced : bool
        The model's linear skill price is that factor, so shocks are shocks to skill.
    risk_degree : int
        Scales each shock by 1 + risk(t) * theta + risk2(t) * theta^2 + ..., up to this power.
    risk : schedule
        The schedule of those coefficients.
    positive_risk : bool
        In a bounded fit, keeps that scale positive within three standard deviations of mean skill.
    first_by_cohort : bool
        Each cohort that entered before the first wave has a variance of its own, `var_first`, for
        the sum of its earlier shocks.
    personal : str or list of str
        With "var", the shocks' variance differs by person. It is for `sample_posterior`.
    time_aggregation : bool
        Shocks arrive evenly through the year and the outcome is a yearly total, so a shock has only
        part of its effect in its own year. Other outcomes are taken at the year's end.
    skew : schedule, optional
        The schedule of the shocks' skewness, which ties each third moment to its variance as
        skew(t) * var(t)^1.5. The model is then fitted to third moments too. By default, third
        moments are free parameters.
    outcome : str, optional
        The outcome that it belongs to, where the panel has several.
    pass_through : str, list or mapping
        Other outcomes that each shock moves permanently, by a share `pass_through[outcome]`. A
        mapping gives each a schedule.
    correlated_with : str, optional
        Another RandomWalk or ARMA, of any outcome, whose shocks covary with these in the same year.
        The parameter is their covariance `cov`, or their correlation `corr` if either has a
        loading or a variance that changes.

    Raises
    ------
    EarndynError
        If both `priced` and `loading` are given.

    References
    ----------
    Lochner, L. and Y. Shin (2014). Understanding earnings dynamics: identifying and estimating the
    changing roles of unobserved ability, permanent and transitory shocks. NBER Working Paper 20068.

    Moffitt, R. and S. Zhang (2018). The extended semiparametric (ESP) model of permanent-transitory
    decompositions of earnings variances. From the online appendix to "Income volatility and the
    PSID: past research and new results".
    """

    def __post_init__(self) -> None:
        """Check the random walk's settings, and refuse those that cannot be combined."""
        require_shock_schedule(self.var)
        require_year_schedule("loading", self.loading)
        if self.skew is not None:
            require_year_schedule("skew", self.skew)
        require_year_schedule("risk", self.risk)
        require_flag("initial", self.initial)
        require_flag("priced", self.priced)
        require_flag("positive_risk", self.positive_risk)
        require_flag("first_by_cohort", self.first_by_cohort)
        object.__setattr__(
            self, "personal", checked_heterogeneity(self.personal, get_args(PersonalVariance))
        )
        require_whole("risk_degree", self.risk_degree, 0, 3)
        require_flag("time_aggregation", self.time_aggregation)
        object.__setattr__(self, "pass_through", checked_pass_through(self.pass_through))
        by_cohort = any(isinstance(f, ByCohort) for f in getattr(self.var, "factors", [self.var]))
        if (self.risk_degree or self.personal) and (
            self.time_aggregation or self.pass_through or by_cohort
        ):
            raise EarndynError(
                "Shocks whose size differs by person (personal= or risk_degree=) cannot also have "
                "time_aggregation=, pass_through= or a variance by cohort. Leave out one of these "
                "options."
            )
        if self.priced and self.loading != Constant():
            raise EarndynError(
                "With priced=True the skill price is the loading. Leave out loading=."
            )

    @property
    def can_be_mixture(self) -> bool:
        return True

    @property
    def order(self) -> int:
        return 3 if self.risk_degree or self.skew is not None else 2

    @property
    def skill_power(self) -> int:
        return self.risk_degree

    @property
    def starts_with_sample(self) -> bool:
        return self.first_by_cohort

    @property
    def has_level(self) -> bool:
        return self.initial or self.first_by_cohort

    def bind(self, scope: Scope) -> Part:
        """Declare the walk's parameters on a calendar, by the class that suits its settings."""
        if self.time_aggregation:
            return AggregatedWalk(self, scope)
        return (RiskyWalk if self.risk_degree else Walk)(self, scope)
