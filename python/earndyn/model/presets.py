"""Ready-made models from the literature.

Each is a few components. For anything else, build your own with Model.
"""

from collections.abc import Sequence
from typing import Literal, get_args

from earndyn.model.components.arma import ARMA
from earndyn.model.components.arma_part import InitialCondition
from earndyn.model.components.profile import Profile
from earndyn.model.components.random_walk import RandomWalk
from earndyn.model.components.semiparametric import Semiparametric
from earndyn.model.components.skill import Skill
from earndyn.model.components.skill_distribution import SkillDistribution
from earndyn.model.model import Model
from earndyn.model.nonemployment import VERSIONS, NonemploymentProcess, published
from earndyn.model.parts.heterogeneity import (
    PersonalFeature,
    PersonalVariance,
    checked_heterogeneity,
)
from earndyn.model.schedules.ages import AgeKink, ByAge, CohortSpline, ExpAge
from earndyn.model.schedules.years import ByRegime, ByYear, Constant, YearSchedule, YearSpline
from earndyn.support.errors import (
    EarndynError,
    require_choice,
    require_flag,
    require_type,
    require_whole,
)
from earndyn.support.limits import MAX_AGE, MAX_YEAR_SPAN

__all__ = ["bpp", "esp", "gkos", "hip", "lochner_shin", "rip"]

YearlyChoice = Literal["year", "constant"]
CurvatureChoice = Literal["year", "spline"]
SkewChoice = Literal["free", "constant"]

# A survey supports little more than a parabola in the year for each higher term.
_SMOOTH_CURVATURE = YearSpline(0, degree=2)
_SKEWS = {"free": None, "constant": Constant()}


def _yearly(name: str, choice: YearlyChoice, pre_trend: bool = False) -> YearSchedule:
    """Return ByYear for "year" or Constant for "constant". `name` is the argument's, for errors."""
    require_choice(name, choice, get_args(YearlyChoice))
    return ByYear(pre_trend) if choice == "year" else Constant()


def _heterogeneous(
    given: str | Sequence[str], has_rho: bool
) -> tuple[tuple[PersonalFeature, ...], tuple[PersonalVariance, ...]]:
    """Validate the argument `personal`, and return its names with and then without "rho".

    The first tuple is for the shock process that has the rho, and the second for the others.
    """
    which = checked_heterogeneity(given, get_args(PersonalFeature))
    if "rho" in which and not has_rho:
        raise EarndynError(
            'A heterogeneous rho needs an AR(1), and this model has none. Leave "rho" out of '
            "personal=."
        )
    return which, tuple(what for what in which if what != "rho")


def lochner_shin(
    degree: int = 1,
    ma: int = 3,
    ar: int = 0,
    base_year: int | None = None,
    entry_age: int = 20,
    *,
    price: YearlyChoice = "year",
    permanent_var: YearlyChoice = "year",
    transitory_var: YearlyChoice = "year",
    ma_by: YearlyChoice = "constant",
    distribution: SkillDistribution | None = None,
    monotone: bool = False,
    risk_degree: int = 0,
    risk: YearlyChoice = "year",
    skill_shocks: bool = False,
    cohort_knots: int | None = None,
    age_kink: int | None = None,
    pre_trend: bool = False,
    curvature: CurvatureChoice = "year",
    initial: InitialCondition = "zero",
    positive_risk: bool = True,
    knots: int = 0,
    first_by_cohort: bool = False,
    personal: PersonalFeature | Sequence[PersonalFeature] = (),
    skew: SkewChoice = "free",
) -> Model:
    """Return Lochner and Shin's (2014) model of priced skill, a random walk and an ARMA process.

    For person i in year t::

        y[i,t] = mu[t](theta[i]) + kappa[i,t] + nu[i,t]
        mu[t](theta) = p1[t] * theta + p2[t] * (theta^2 - E theta^2) + ...
        kappa[i,t] = kappa[i,t-1] + eta[i,t]
        nu[i,t] = rho * nu[i,t-1] + xi[i,t] + beta[1] * xi[i,t-1] + ... + beta[q] * xi[i,t-q]

    By default kappa and nu are zero before entry, and rho is zero. The parameters are::

        p1[t], p2[t], ...    skill.price[t], skill.price2[t], ...
        Var(theta)           skill.var, or a mixture's parameters (see Skill)
        Var(eta[t])          permanent.var[t]
        Var(xi[t])           transitory.var[t]
        rho, beta[j]         transitory.rho, transitory.ma[j]

    A fit to third moments adds `permanent.third[t]` and `transitory.third[t]` for the two shocks.

    Parameters
    ----------
    degree : int
        The degree of the pricing polynomial, up to 5.
    ma, ar : int
        The orders of the transitory process.
    base_year : int, optional
        The wave in which the pricing function is skill itself. By default, the first.
    entry_age : int
        The age of the first shock.
    price, permanent_var, transitory_var, ma_by, risk : {"year", "constant"}
        The schedules of the prices, the two shock variances, the MA terms and the risk terms.
    distribution, monotone, knots
        As in Skill.
    risk_degree : int
        The degree of the polynomial in skill that scales the permanent shocks.
    skill_shocks : bool
        The skill price also multiplies the random walk.
    cohort_knots : int, optional
        Interior knots of a spline for the skill variance by cohort.
    age_kink : int, optional
        Shock variances are linear in age up to this age, and flat after it.
    pre_trend : bool
        Shock variances follow a line before the first wave.
    curvature : {"year", "spline"}
        The quadratic and cubic terms have the schedule of `price`, or a smooth path.
    initial : {"zero", "steady", "free"}
        As in ARMA.
    positive_risk, first_by_cohort : bool
        As in RandomWalk.
    personal : str or list of str
        What differs by person: "var", both shocks' variances, "rho", or both.
    skew : {"free", "constant"}
        The shocks' third moments are free in each year, as in the paper, or are tied to their
        variances by one skewness for each kind of shock. A tied model is fitted to third moments at
        any degree.

    Returns
    -------
    Model
        With the components `skill`, `permanent` and `transitory`.

    Raises
    ------
    EarndynError
        If an argument is out of range.

    References
    ----------
    Lochner, L. and Y. Shin (2014). Understanding earnings dynamics: identifying and estimating the
    changing roles of unobserved ability, permanent and transitory shocks. NBER Working Paper 20068.

    Examples
    --------
    >>> ed.presets.lochner_shin(degree=3, curvature="spline").order
    3
    """
    require_choice("curvature", curvature, get_args(CurvatureChoice))
    require_choice("skew", skew, get_args(SkewChoice))
    with_rho, without_rho = _heterogeneous(personal, bool(ar))
    yearly = (
        _yearly("permanent_var", permanent_var, pre_trend),
        _yearly("transitory_var", transitory_var, pre_trend),
    )
    permanent, transitory = (
        by_year if age_kink is None else AgeKink(age_kink, by_year) for by_year in yearly
    )
    return Model(
        skill=Skill(
            degree=degree,
            price=_yearly("price", price),
            curvature=_SMOOTH_CURVATURE if curvature == "spline" else None,
            base_year=base_year,
            distribution=distribution,
            var=Constant() if cohort_knots is None else CohortSpline(cohort_knots),
            monotone=monotone,
            knots=knots,
        ),
        permanent=RandomWalk(
            var=permanent,
            priced=skill_shocks,
            risk_degree=risk_degree,
            risk=_yearly("risk", risk) if risk_degree else Constant(),
            positive_risk=positive_risk,
            first_by_cohort=first_by_cohort,
            skew=_SKEWS[skew],
            personal=without_rho,
        ),
        transitory=ARMA(
            ar=ar,
            ma=ma,
            var=transitory,
            ma_by=_yearly("ma_by", ma_by),
            skew=_SKEWS[skew],
            initial=initial,
            personal=with_rho,
        ),
        entry_age=entry_age,
    )


def rip(
    *,
    entry_age: int = 20,
    var: YearlyChoice = "constant",
    recessions: list[int] | None = None,
    ma: int = 0,
    measurement_error: bool = False,
    unit_root: bool = False,
    transitory: bool = True,
    initial: InitialCondition = "zero",
    personal: PersonalFeature | Sequence[PersonalFeature] = (),
) -> Model:
    """Return the restricted income profiles (RIP) model: a fixed effect, an AR(1) and a shock.

    The profiles are restricted in that everyone has the same expected growth rate. For person i in
    year t::

        y[i,t] = alpha[i] + z[i,t] + e[i,t] + m[i,t]
        z[i,t] = rho * z[i,t-1] + eta[i,t]
        e[i,t] = xi[i,t] + b[1] * xi[i,t-1] + ... + b[q] * xi[i,t-q]

    By default z is zero before entry, q is zero, and there is no measurement error m. The
    parameters are::

        Var(alpha)       profile.var_level
        rho, Var(eta)    persistent.rho, persistent.var
        Var(xi), b[j]    transitory.var, transitory.ma[j]
        Var(m)           measurement.var

    Parameters
    ----------
    entry_age : int
        The age of the first shock.
    var : {"constant", "year"}
        The schedule of the shocks' variances.
    recessions : list of int, optional
        Years in which the shocks have other variances.
    ma : int
        The order of the transitory moving average.
    measurement_error : bool
        Adds white noise beside that moving average.
    unit_root : bool
        A random walk in place of the AR(1).
    transitory : bool
        False leaves the transitory shock out.
    initial : {"zero", "steady", "free"}
        As in ARMA, for the AR(1) and the moving average.
    personal : str or list of str
        What differs by person: "var", both shocks' variances, "rho", or both.

    Returns
    -------
    Model
        With the components `profile`, `persistent`, `transitory` and perhaps `measurement`.

    Raises
    ------
    EarndynError
        If an argument is out of range.

    References
    ----------
    Tonetti, C. (2011). Notes on estimating earnings processes. New York University. Sections 2.2, 5
    and 6.

    Examples
    --------
    >>> list(ed.presets.rip(transitory=False).components)
    ['profile', 'persistent']
    """
    for name, flag in (
        ("measurement_error", measurement_error),
        ("unit_root", unit_root),
        ("transitory", transitory),
    ):
        require_flag(name, flag)
    require_choice("initial", initial, get_args(InitialCondition))
    if initial != "zero" and unit_root and not (ma and transitory):
        raise EarndynError(
            "initial= is for the AR(1) and the MA, and this model has neither. Leave out initial=, "
            "since the fixed effect absorbs the random walk's earlier shocks."
        )
    schedule = _yearly("var", var)
    if recessions is not None:
        require_choice("With recessions, var", var, ["constant"])
        schedule = ByRegime(recession=recessions)
    with_rho, without_rho = _heterogeneous(personal, not unit_root)
    autoregression = ARMA(ar=1, var=schedule, initial=initial, personal=with_rho)
    moving_average = ARMA(
        ma=ma, var=schedule, initial=initial if ma else "zero", personal=without_rho
    )
    return Model(
        profile=Profile(),
        persistent=RandomWalk(var=schedule, personal=without_rho) if unit_root else autoregression,
        transitory=moving_average if transitory else None,
        measurement=ARMA() if measurement_error else None,
        entry_age=entry_age,
    )


def hip(
    *,
    cov: bool = True,
    entry_age: int = 20,
    var: YearlyChoice = "constant",
    recessions: list[int] | None = None,
    ma: int = 0,
    measurement_error: bool = False,
    unit_root: bool = False,
    transitory: bool = True,
    initial: InitialCondition = "zero",
    personal: PersonalFeature | Sequence[PersonalFeature] = (),
) -> Model:
    """Return the heterogeneous income profiles (HIP) model: `rip` with personal growth rates.

    For person i in year t, with x the years since entry::

        y[i,t] = alpha[i] + beta[i] * x[i,t] + z[i,t] + e[i,t] + m[i,t]
        z[i,t] = rho * z[i,t-1] + eta[i,t]
        e[i,t] = xi[i,t] + b[1] * xi[i,t-1] + ... + b[q] * xi[i,t-q]

    By default z is zero before entry, q is zero, and there is no measurement error m. The
    parameters are::

        Var(alpha), Var(beta)    profile.var_level, profile.var_slope
        Cov(alpha, beta)         profile.cov
        rho, Var(eta)            persistent.rho, persistent.var
        Var(xi), b[j]            transitory.var, transitory.ma[j]
        Var(m)                   measurement.var

    Parameters
    ----------
    cov : bool
        Whether the growth rate covaries with the fixed effect.
    entry_age : int
        The age of the first shock.
    var : {"constant", "year"}
        The schedule of the shocks' variances.
    recessions : list of int, optional
        Years in which the shocks have other variances.
    ma : int
        The order of the transitory moving average.
    measurement_error : bool
        Adds white noise beside that moving average.
    unit_root : bool
        A random walk in place of the AR(1).
    transitory : bool
        False leaves the transitory shock out.
    initial : {"zero", "steady", "free"}
        As in ARMA, for the AR(1) and the moving average.
    personal : str or list of str
        What differs by person: "var", both shocks' variances, "rho", or both.

    Returns
    -------
    Model
        With the components of `rip`.

    Raises
    ------
    EarndynError
        If an argument is out of range.

    References
    ----------
    Guvenen, F. (2009). An empirical investigation of labor income processes. Review of Economic
    Dynamics 12(1), 58-79.

    Tonetti, C. (2011). Notes on estimating earnings processes. New York University. Section 7.

    Examples
    --------
    >>> ed.presets.hip().components["profile"].slope
    True
    """
    restricted = rip(
        var=var,
        recessions=recessions,
        ma=ma,
        measurement_error=measurement_error,
        unit_root=unit_root,
        transitory=transitory,
        initial=initial,
        personal=personal,
    )
    return Model(
        entry_age=entry_age, **{**restricted.components, "profile": Profile(slope=True, cov=cov)}
    )


def esp(
    entry_age: int = 20,
    *,
    permanent_degree: int = 1,
    transitory_degree: int = 1,
    exponentials: int = 1,
    lags: int = 3,
    calendar: bool = True,
    base_year: int | None = None,
) -> Model:
    """Return Moffitt and Zhang's (2018) extended semiparametric (ESP) model.

    The defaults are the paper's sizes of the expansions. For person i in year t, with x the years
    since entry::

        y[i,t] = alpha[t] * mu[i,t] + beta[t] * nu[i,t]
        mu[i,t] = mu0[i] + the sum of omega[i,s] from entry to t
        nu[i,t] = eps[i,t] + sum over b = 1..x of psi[x,b] * eps[i,t-b]
        psi[x,b] = (1 - pi * (x - 24)) * (sum over j of w[j] * exp(-lambda[j] * b)) + eta[b]
        Var(omega at x) = exp(sum over j of delta[j] * (x - 24)^j)
        Var(eps at x) = exp(sum over j of gamma[j] * (x - 24)^j), times k at x = 0

    Here w[1] is one, and eta[b] is zero beyond `lags`. The parameters are::

        alpha[t], beta[t]     permanent.loading[t], transitory.loading[t]
        Var(mu0)              permanent.var_initial
        delta[j], gamma[j]    permanent.log_var[j], transitory.log_var[j]
        k, pi                 transitory.entry_ratio, transitory.age_slope
        w[j], lambda[j]       transitory.weight[j], transitory.decay[j]
        eta[b]                transitory.lag[b]

    Parameters
    ----------
    entry_age : int
        The age of the first shock. Their tables have 21.
    permanent_degree, transitory_degree : int
        The degrees of the polynomials in age for the shocks' log variances.
    exponentials, lags : int
        As in Semiparametric.
    calendar : bool
        False gives the version with no calendar trends.
    base_year : int, optional
        The wave in which both loadings are one. By default, the first.

    Returns
    -------
    Model
        With the components `permanent` and `transitory`.

    Raises
    ------
    EarndynError
        If an argument is out of range.

    References
    ----------
    Moffitt, R. and S. Zhang (2018). The extended semiparametric (ESP) model of permanent-transitory
    decompositions of earnings variances. From the online appendix to "Income volatility and the
    PSID: past research and new results".

    Examples
    --------
    >>> ed.presets.esp(entry_age=21).entry_age
    21
    """
    require_flag("calendar", calendar)
    loading = ByYear() if calendar else Constant()
    return Model(
        permanent=RandomWalk(
            var=ExpAge(permanent_degree), initial=True, loading=loading, base_year=base_year
        ),
        transitory=Semiparametric(
            exponentials=exponentials,
            lags=lags,
            var=ExpAge(transitory_degree, entry_ratio=True),
            loading=loading,
            base_year=base_year,
        ),
        entry_age=entry_age,
    )


def bpp(
    ma: int = 1,
    time_aggregation: bool = False,
    *,
    entry_age: int = 20,
    var: YearlyChoice = "year",
    periods: Sequence[int] = (),
    ages: Sequence[int] = (),
    levels: bool = False,
) -> Model:
    """Return the Blundell, Pistaferri and Preston (BPP) model of income and consumption.

    The outcomes are `income` and `consumption`. With no design, `fit` takes their changes. For
    person i in year t, with D the change from the year before::

        D income[i,t] = zeta[i,t] + D v[i,t]
        v[i,t] = eps[i,t] + theta[1] * eps[i,t-1] + ... + theta[q] * eps[i,t-q]
        D consumption[i,t] = phi * zeta[i,t] + psi * eps[i,t] + xi[i,t] + D u[i,t]

    So phi and psi are the shares of permanent and transitory shocks that pass through to
    consumption. The parameters are::

        Var(zeta[t])             permanent.var[t]
        Var(eps[t]), theta[j]    transitory.var[t], transitory.ma[j]
        phi                      permanent.pass_through[consumption]
        psi                      transitory.pass_through[consumption]
        Var(xi), Var(u[t])       taste.var, noise.var[t]

    Parameters
    ----------
    ma : int
        The order of transitory income, whose shocks before the first wave are like its first.
    time_aggregation : bool
        Permanent shocks arrive through the year, as in Crawley (2020), who has ma=0.
    entry_age : int
        The age of the first shock.
    var : {"year", "constant"}
        The schedule of the variances of income shocks and of the noise in consumption.
    periods : list of int
        Years in which both pass-throughs take a new value, as [1985] for the paper's two periods.
    ages : list of int
        Instead, ages at which they have values, with straight lines between.
    levels : bool
        Adds a fixed effect to each outcome, and their covariance, for a fit in levels or by
        likelihood.

    Returns
    -------
    Model
        With `permanent` and `transitory` in income, and a walk `taste` and `noise` in consumption.

    Raises
    ------
    EarndynError
        If an argument is out of range.

    References
    ----------
    Blundell, R., L. Pistaferri and I. Preston (2008). Consumption inequality and partial insurance.
    American Economic Review 98(5), 1887-1921.

    Examples
    --------
    >>> ed.presets.bpp().outcomes
    ('income', 'consumption')
    """
    require_flag("levels", levels)
    periods, ages = (x.tolist() if hasattr(x, "tolist") else x for x in (periods, ages))
    if periods and ages:
        raise EarndynError(
            "The pass-throughs can differ by period or by age, but not by both. Leave out periods= "
            "or ages=."
        )
    shares = {"consumption": _periods(periods) if periods else ByAge(ages) if ages else Constant()}
    schedule = _yearly("var", var)
    return Model(
        level=Profile(outcome="income", pass_through="consumption") if levels else None,
        permanent=RandomWalk(
            var=schedule, time_aggregation=time_aggregation, outcome="income", pass_through=shares
        ),
        transitory=ARMA(
            ma=ma,
            var=schedule,
            initial="steady" if ma else "zero",
            outcome="income",
            pass_through=shares,
        ),
        consumption_level=Profile(outcome="consumption") if levels else None,
        taste=RandomWalk(outcome="consumption"),
        noise=ARMA(var=schedule, outcome="consumption"),
        entry_age=entry_age,
    )


def _periods(starts: Sequence[int]) -> ByRegime:
    """Return a schedule that takes a new value in each of the years `starts`."""
    starts = [starts] if isinstance(starts, int) else starts
    require_type("periods", starts, (list, tuple), "List the years of change, as in [1985].")
    edges = sorted({require_whole("A period's first year", year) for year in starts})
    stops = [*edges[1:], edges[-1] + MAX_YEAR_SPAN]
    regimes = {f"from {start}": range(start, stop) for start, stop in zip(edges, stops)}
    return ByRegime(regimes, otherwise=f"before {edges[0]}")


def gkos(
    version: int = 6,
    *,
    growth: bool | None = None,
    mixtures: bool | None = None,
    nonemployment: bool | None = None,
    entry_age: int = 25,
) -> NonemploymentProcess:
    """Return a process of Guvenen, Karahan, Ozkan and Song (2021), with its published values.

    With t = (age - entry_age + 1) / 10, earnings in thousands of dollars are::

        Y = (1 - nu) * exp(a0 + a1 t + a2 t^2 + alpha + beta t + z + eps),    z = rho z[-1] + eta

    The shocks eta and eps are mixtures of two normals. With a probability that is logistic in t and
    z, the share nu of the year is spent out of work. This is a process and not a `Model`, so
    `simulate`, `income_process` and `fit_simulated` take it, and `fit` does not.

    Parameters
    ----------
    version : {1, 2, 3, 5, 6}
        The paper's model. 1 has normal shocks, 2 adds nonemployment to that, 3 has mixtures, 5 has
        both, and the benchmark 6 adds a growth rate beta for each person.
    growth, mixtures, nonemployment : bool, optional
        Switches a part on or off. A part that is added has the benchmark's values, and a mixture
        that is switched off keeps its variance. Such a process is not the paper's, so fit it again.
    entry_age : int
        The first age with earnings. The published values are for 25.

    Returns
    -------
    Process
        With its values in `params`.

    Raises
    ------
    EarndynError
        If there is no such version.

    References
    ----------
    Guvenen, F., F. Karahan, S. Ozkan and J. Song (2021). What Do Data on Millions of U.S. Workers
    Reveal About Lifecycle Earnings Dynamics? Econometrica 89(5), 2303-2339.

    Examples
    --------
    >>> float(ed.presets.gkos().params["persistent.rho"])
    0.9592
    """
    if require_whole("version", version) not in VERSIONS:
        raise EarndynError(f"version must be 1, 2, 3, 5 or 6, not {version}.")
    switches = {"growth": growth, "mixtures": mixtures, "nonemployment": nonemployment}
    for name, switch in switches.items():
        require_flag(name, False if switch is None else switch)
    values = published(version, *(None if s is None else bool(s) for s in switches.values()))
    return NonemploymentProcess(values, require_whole("entry_age", entry_age, 0, MAX_AGE - 40))
