"""ARMA(1, q) shocks, with white noise, MA(q) and AR(1) as special cases."""

from dataclasses import dataclass, replace
from typing import get_args

from earndyn.model.algebra.scope import Scope
from earndyn.model.components.arma_part import ARMAPart, ARMASettings, InitialCondition
from earndyn.model.components.arma_rho import HeterogeneousRho, VaryingRho
from earndyn.model.parts.component import (
    Component,
    Part,
)
from earndyn.model.parts.heterogeneity import PersonalFeature, checked_heterogeneity
from earndyn.model.parts.pass_through import checked_pass_through
from earndyn.model.schedules.schedule import AxisSchedule, require_shock_schedule
from earndyn.model.schedules.years import Constant, require_year_schedule
from earndyn.support.errors import EarndynError, require_choice, require_type, require_whole


@dataclass(frozen=True, kw_only=True)
class ARMA(ARMASettings):
    """An ARMA(1, q) process from entry on, with white noise, MA(q) and AR(1) as special cases.

    For person i in year t::

        y[i,t] = loading[t] * v[i,t]
        v[i,t] = rho * v[i,t-1] + xi[i,t] + ma[1] * xi[i,t-1] + ... + ma[q] * xi[i,t-q]

    The shocks xi are independent with mean zero. Their variance is the parameter `var` and their
    third moment is `third`. The parameters `rho`, `ma[j]` and `loading` are named as in the
    equations, and with `ma_by=ByYear()` the MA terms are `ma[j,year]`. By default the loading is
    one, and v and xi are zero before entry.

    Parameters
    ----------
    ar : {0, 1}
        Whether there is a rho.
    ma : int
        The order q. With ar=0 and ma=0, the process is white noise.
    var : schedule
        The schedule of the shocks' variance.
    ma_by : schedule
        The schedule of the MA coefficients, by the year in which they act.
    loading : schedule
        A calendar factor on the whole component.
    base_year : int, optional
        The wave in which that factor is one. By default, the first.
    initial : {"zero", "steady", "free"}
        What v holds at entry besides that year's shock: nothing; what shocks like that year's would
        have left, had they always come; or a draw with variance `var_initial`, which decays at the
        rate rho.
    personal : str or list of str
        What differs by person: "var", the shocks' variance, "rho", or both. It is for
        `sample_posterior`.
    rho_by : schedule
        The schedule of rho, by the year, age or cohort in which it acts. It needs ar=1 and no MA
        terms.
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
        If a steady state is asked of MA coefficients that change, a heterogeneous rho of a
        process that has no rho, or any heterogeneity of one without a zero initial condition.

    References
    ----------
    Lochner, L. and Y. Shin (2014). Understanding earnings dynamics: identifying and estimating the
    changing roles of unobserved ability, permanent and transitory shocks. NBER Working Paper 20068.

    Tonetti, C. (2011). Notes on estimating earnings processes. New York University.
    """

    def __post_init__(self) -> None:
        """Check the ARMA process's settings, and refuse those that cannot be combined."""
        require_whole("ar", self.ar, 0, 1)
        require_whole("ma", self.ma, 0, 20)
        require_shock_schedule(self.var)
        require_year_schedule("ma_by", self.ma_by)
        require_year_schedule("loading", self.loading)
        if self.skew is not None:
            require_year_schedule("skew", self.skew)
        require_choice("initial", self.initial, get_args(InitialCondition))
        object.__setattr__(
            self, "personal", checked_heterogeneity(self.personal, get_args(PersonalFeature))
        )
        object.__setattr__(self, "pass_through", checked_pass_through(self.pass_through))
        require_type(
            "rho_by", self.rho_by, AxisSchedule, "Use one schedule, such as ByAge([25, 45])."
        )
        is_plain = self.ar and not self.ma and not self.personal and self.initial == "zero"
        if self.rho_by != Constant() and (not is_plain or self.pass_through):
            raise EarndynError(
                "rho_by needs a plain AR(1). Set ar=1, and leave out ma=, initial=, personal= and "
                "pass_through=."
            )
        if self.personal and self.pass_through:
            raise EarndynError(
                "Heterogeneous shocks cannot be passed through. Leave out personal= or "
                "pass_through=."
            )
        if "rho" in self.personal and not self.ar:
            raise EarndynError('A heterogeneous rho (personal="rho") needs an AR(1). Add ar=1.')
        if self.personal and self.initial != "zero":
            raise EarndynError(
                "A heterogeneous process (personal=) must have a zero initial condition. Leave out "
                "initial=."
            )
        if self.initial == "steady" and self.ma and self.ma_by != Constant():
            raise EarndynError(
                "MA coefficients that change with the year have no steady state. Use "
                'initial="free".'
            )

    def with_free_start(self) -> Component | None:
        """Return the process with a free initial variance, or None if it cannot gain one."""
        has_memory = (self.ar or self.ma) and not self.personal and self.rho_by == Constant()
        return replace(self, initial="free") if has_memory and self.initial == "zero" else None

    @property
    def order(self) -> int:
        return 2 if self.skew is None else 3

    @property
    def has_level(self) -> bool:
        return self.initial == "free"

    def bind(self, scope: Scope) -> Part:
        """Declare the process's parameters on a calendar, by the class that suits its rho."""
        if self.rho_by != Constant():
            return VaryingRho(self, scope)
        return (HeterogeneousRho if "rho" in self.personal else ARMAPart)(self, scope)

    @property
    def can_be_mixture(self) -> bool:
        return True
