"""Every model option and design, with true values, for the tests that all of them share."""

import re
from functools import lru_cache, partial

import numpy as np

import earndyn as ed
from earndyn.model.algebra.calendar import Calendar
from earndyn.model.dated import DatedModel

WAVES = [*range(1980, 1990), 1991, 1993]
AGES = (20, 49)
YEARLY = ed.ByYear()
COHORTS = ed.ByCohort([1930, 1945, 1960], steps=True)
ls = partial(ed.presets.lochner_shin, ma=1, base_year=1984)
THIRD = {"order": 3}
VARIANTS = {
    "linear": (ls(), {}),
    "linear, third moments": (ls(), THIRD),
    "constant prices, MA(3)": (ls(price="constant", ma=3), {}),
    "quadratic, normal": (ls(degree=2, distribution="normal"), {}),
    "quadratic, mixture": (ls(degree=2), {}),
    "cubic, normal": (ls(degree=3, distribution="normal"), {}),
    "cubic, mixture": (ls(degree=3), {}),
    "cubic, free mixture": (ls(degree=3, distribution="free_mixture"), {}),
    "cubic, smooth curvature": (ls(degree=3, curvature="spline"), {}),
    "cubic, tied skewness": (ls(degree=3, distribution="normal", skew="constant"), {}),
    "skewness by regime, variances by age": (
        ed.Model(
            permanent=ed.RandomWalk(var=ed.ByAge([20, 49]), skew=ed.Constant()),
            transitory=ed.ARMA(var=YEARLY * COHORTS, skew=ed.ByRegime(recession=[1981, 1982])),
        ),
        {},
    ),
    "splines in the year": (
        ed.Model(
            skill=ed.Skill(price=ed.YearSpline(1), base_year=1984),
            permanent=ed.RandomWalk(var=ed.YearSpline(0, degree=1)),
            transitory=ed.ARMA(ma=1, var=ed.YearSpline([1986])),
        ),
        {},
    ),
    "steady ARMA": (ls(ar=1, ma=2, price="constant", initial="steady"), THIRD),
    "steady MA, loaded, by age": (
        ed.Model(
            fixed=ed.Profile(),
            transitory=ed.ARMA(ma=2, var=ed.AgeKink(35), loading=YEARLY, initial="steady"),
        ),
        {},
    ),
    "free first variance": (ed.presets.rip(ma=1, initial="free"), THIRD),
    "monotone": (ls(degree=3, distribution="normal", monotone=True), {}),
    "ARMA(1, 1)": (ls(ar=1), {}),
    "ARMA(1, 2), third moments": (ls(ar=1, ma=2, price="constant"), THIRD),
    "risk, linear": (ls(risk_degree=1), {}),
    "risk, quadratic": (ls(degree=2, risk_degree=2, risk="constant", distribution="normal"), {}),
    "risk, priced, by cohort and age": (
        ls(
            risk_degree=1,
            risk="constant",
            skill_shocks=True,
            cohort_knots=0,
            age_kink=35,
            distribution="normal",
        ),
        {},
    ),
    "shocks to skill": (ls(skill_shocks=True, permanent_var="constant"), {}),
    "shocks to skill, yearly": (ls(skill_shocks=True), THIRD),
    "cohort spline": (ls(cohort_knots=2), {}),
    "cohort spline, mixture": (ls(degree=2, cohort_knots=0), {}),
    "age kink": (ls(age_kink=35), THIRD),
    "MA by year": (ls(ma_by="year"), {}),
    "ARMA by year": (ls(ar=1, ma_by="year", price="constant", transitory_var="constant"), {}),
    "trend before the first wave": (ls(pre_trend=True), {}),
    "quartic": (ls(degree=4, curvature="spline", distribution="normal"), {}),
    "spline in skill": (ls(knots=2, distribution="normal", risk_degree=1, risk="constant"), {}),
    "first variances by cohort": (
        ls(first_by_cohort=True, permanent_var="constant"),
        {"by": "cohort"},
    ),
    "personal": (ed.presets.rip(personal=["var", "rho"]), THIRD),
    "esp": (ed.presets.esp(), {}),
    "esp, no calendar": (ed.presets.esp(calendar=False), {"by": "age"}),
    "esp, larger": (
        ed.presets.esp(permanent_degree=0, transitory_degree=2, exponentials=2, lags=1),
        {"by": "cohort"},
    ),
    "esp, third moments": (ed.presets.esp(calendar=False, lags=1), {"by": "age", "order": 3}),
    "rip": (ed.presets.rip(), {}),
    "rip by year": (ed.presets.rip(var="year"), {}),
    "rip by regime": (ed.presets.rip(recessions=[1974, 1975, 1981, 1982, 1991]), {}),
    "measurement error": (ed.presets.rip(ma=1, measurement_error=True, var="year"), {}),
    "unit root": (ed.presets.rip(unit_root=True), {}),
    "loaded AR(1)": (
        ed.Model(
            fixed=ed.Profile(), persistent=ed.ARMA(ar=1, loading=YEARLY), transitory=ed.ARMA()
        ),
        {},
    ),
    "hip": (ed.presets.hip(), {}),
    "hip, third moments": (ed.presets.hip(), THIRD),
    "hip, no covariance": (ed.presets.hip(cov=False), {"by": "cohort"}),
    "rip by age": (ed.presets.rip(), {"by": "age"}),
    "rip by age group, pooled": (
        ed.presets.rip(),
        {"by": "age", "age_groups": [(20, 29), (30, 49)]},
    ),
    "differences": (ed.presets.rip(), {"differences": 1}),
    "short lags, shocks through the year": (
        ed.Model(
            permanent=ed.RandomWalk(time_aggregation=True, initial=True), transitory=ed.ARMA()
        ),
        {"max_lag": 3, "order": 3},
    ),
    "scaled together, and from the first wave": (
        ed.Model(
            permanent=ed.Scaled([ed.Profile(), ed.RandomWalk()], YEARLY * COHORTS),
            transitory=ed.Scaled(
                ed.ARMA(ar=1, ma=1, initial="free"),
                COHORTS * ed.ByAge([20, 49]),
                from_first_wave=True,
            ),
        ),
        {"by": "cohort"},
    ),
    "rho and variances by age and cohort": (
        ed.Model(
            persistent=ed.ARMA(ar=1, rho_by=ed.ByAge([20, 49]), var=ed.ByAge([20, 30, 49])),
            transitory=ed.ARMA(var=YEARLY * COHORTS),
        ),
        {},
    ),
    "two outcomes, by period": (ed.presets.bpp(periods=[1985], levels=True, var="constant"), {}),
    "two outcomes, loaded": (
        ed.Model(
            permanent=ed.RandomWalk(loading=YEARLY, outcome="wage", pass_through="hours"),
            persistent=ed.Scaled(ed.ARMA(ar=1, pass_through="hours"), COHORTS, outcome="wage"),
            noise=ed.ARMA(outcome="hours"),
        ),
        {"max_lag": 4},
    ),
    "two outcomes, by age, in changes": (
        ed.presets.bpp(0, True, ages=[20, 49], var="constant"),
        {"differences": 1},
    ),
    "correlated spouses": (
        ed.Model(
            his=ed.RandomWalk(initial=True, outcome="he", pass_through="she"),
            her=ed.RandomWalk(initial=True, outcome="she"),
            his_noise=ed.ARMA(ma=1, outcome="he"),
            her_noise=ed.ARMA(outcome="she", correlated_with="his_noise"),
        ),
        {"max_lag": 4, "differences": 0},
    ),
    "correlated, with variances by age": (
        ed.Model(
            wage=ed.RandomWalk(var=ed.ByAge([20, 49]), outcome="wage"),
            hours=ed.ARMA(ar=1, outcome="hours", correlated_with="wage"),
            noise=ed.ARMA(outcome="wage"),
        ),
        {"max_lag": 4},
    ),
    "two-year differences, third moments": (
        ed.presets.hip(unit_root=True),
        {"differences": 2, "order": 3},
    ),
}
# What a variant's moments cannot determine. In all others, everything is identified.
UNIDENTIFIED = {
    "risk, linear": [
        "skill.mix_weight",
        "skill.mix_mean[2]",
        "skill.mix_var[1]",
        "skill.mix_var[2]",
    ],
    "MA by year": ["permanent.var[1993]", "transitory.var[1993]", "transitory.ma[1,1993]"],
    "personal": ["persistent.var_spread", "transitory.var_spread"],
    "differences": ["profile.var_level"],
    "two-year differences, third moments": [
        "profile.var_level",
        "profile.cov",
        "profile.third_level",
    ],
}
# The years and components whose variances they leave unknown.
UNSPLIT = {
    "MA by year": [(1993, ["permanent", "transitory"])],
    "differences": [(slice(None), ["profile", "total"])],
    "two-year differences, third moments": [(slice(None), ["profile", "total"])],
}
# A family's value, and how far it swings over its index.
_TRUTH = {
    "skill.var": (0.12, 0),
    "skill.third": (-0.03, 0),
    "skill.price": (1.0, 0.3),
    "skill.price2": (0.15, 0.6),
    "skill.price3": (0.08, 0.4),
    "skill.price4": (-0.02, 0.4),
    "skill.slope1": (0.9, 0.3),
    "skill.slope2": (1.2, -0.2),
    "permanent.var_first": (0.1, 0.3),
    "permanent.third_first": (-0.01, 0),
    "var_spread": (0.5, 0),
    "rho_spread": (0.4, 0),
    "skill.mix_weight": (0.75, 0),
    "skill.mix_mean": (-0.25, 0),
    "skill.mix_var[1]": (0.06, 0),
    "skill.mix_var[2]": (0.16, 0),
    "skill.third_spline": (-0.02, 0.3),
    "permanent.var": (0.015, 0.3),
    "permanent.third": (-0.002, 0.3),
    "permanent.risk": (0.6, 0.3),
    "permanent.risk2": (0.3, 0),
    "permanent.var_initial": (0.08, 0),
    "permanent.third_initial": (-0.02, 0),
    "permanent.log_var[0]": (-5.5, 0),
    "permanent.log_var[1]": (-0.04, 0),
    "var_initial": (0.05, 0),
    "third_initial": (-0.01, 0),
    "skew": (-0.8, 0),
    "transitory.skew[recession]": (-1.5, 0),
    "transitory.var": (0.06, 0.4),
    "transitory.third": (-0.012, 0.3),
    "transitory.rho": (0.5, 0),
    "transitory.ma": (0.3, 0.5),
    "entry_ratio": (1.8, 0),
    "loading": (1.1, 0.2),
    "transitory.log_var[0]": (-3.2, 0),
    "transitory.log_var[1]": (0.01, 0),
    "transitory.log_var[2]": (0.001, 0),
    "transitory.age_slope": (0.005, 0),
    "transitory.decay[1]": (0.25, 0),
    "transitory.decay[2]": (1.0, 0),
    "transitory.weight": (-0.6, 0),
    "transitory.lag": (-0.2, 0.3),
    "var_level": (0.1, 0),
    "profile.var_slope": (4e-4, 0),
    "profile.cov": (-0.002, 0),
    "profile.third_level": (-0.02, 0),
    "profile.third_slope": (4e-6, 0),
    "loading_age": (0.7, 0),
    "loading_cohort": (1.2, 0.2),
    "var_cohort": (1.3, 0.2),
    "permanent.pass_through": (0.6, 0.2),
    "pass_through": (0.2, 0.5),
    "taste.var": (0.01, 0),
    "noise.var": (0.05, 0),
    "persistent.rho[20]": (0.7, 0),
    "persistent.rho[49]": (0.95, 0),
    "persistent.rho": (0.8, 0),
    "persistent.var": (0.03, 0.4),
    "persistent.third": (-0.004, 0),
    "measurement.var": (0.03, 0),
    "her_noise.cov": (0.012, 0),
    "hours.corr": (-0.4, 0),
    "hours.rho": (0.6, 0),
    "his_noise.ma": (0.3, 0),
    "var": (0.03, 0.3),
}


def truth_of(model, order):
    births = np.arange(WAVES[0] - AGES[1], WAVES[-1] - AGES[0] + 1)
    calendar = Calendar(
        np.array(WAVES),
        births,
        True,
        model.entry_age,
        order,
        (births[0], births[-1]),
        AGES[1],
        outcomes=model.outcomes,
    )
    names, truth = DatedModel(model, calendar).names, {}
    known = _TRUTH | {"skill.var_spline": (1.0 if "skill.mix_weight" in names else 0.12, 0.3)}
    for name in names:
        family = name.partition("[")[0]
        value, swing = next(
            known[key] for key in (name, family, family.partition(".")[2]) if key in known
        )
        index = int(number[1]) if (number := re.search(r"(\d+)\]", name)) else len(name)
        truth[name] = value * (1 + swing * np.sin(0.6 * index))
    return truth


@lru_cache(1)
def simulated(variant, people=60_000):
    """The model, its design, the truth and a simulated panel."""
    model, settings = VARIANTS[variant]
    design = ed.Design(**{"order": model.order} | settings)
    truth = truth_of(model, design.order)
    return (
        model,
        design,
        truth,
        ed.simulate(model, truth, people=people, years=WAVES, ages=AGES, missing=0.1, seed=1),
    )
