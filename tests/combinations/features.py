"""The features that are tried in pairs. To add one, add a line to its table.

A case is a set of features' names: one source, model, estimator and form of the result, and a few
of each other kind. `test_pairs.py` builds enough cases for every two features to meet.
"""

import gzip
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

import earndyn as ed

YEARS = range(1990, 1998)
TOP_CODE = 2.2  # In logs, about the 96th percentile.


@cache
def survey(has_leavers=True):
    """Simulate two outcomes from the richest of the models, with gaps and covariates."""
    model = ed.presets.bpp(ma=0, var="constant", levels=True, entry_age=20)
    truth = {
        "level.var_level": 0.1, "level.pass_through": 0.5, "consumption_level.var_level": 0.05,
        "permanent.var": 0.03, "permanent.pass_through": 0.6, "transitory.var": 0.08,
        "transitory.pass_through": 0.1, "taste.var": 0.01, "noise.var": 0.04,
    }  # fmt: skip
    panel = ed.simulate(model, truth, people=1000, years=YEARS, ages=(22, 33), missing=0.04, seed=1)
    frame = panel.to_frame().query("id % 9 != 0 or year < 1993 + id % 4 or not @has_leavers")
    random = np.random.default_rng(1)
    person = pd.factorize(frame["id"])[0]
    for name, values in {"educ": 3, "sex": 2, "w": 3, "firm": 400}.items():
        frame[name] = random.integers(1, values + 1, person.max() + 1)[person]
    frame["region"] = frame["firm"] % 7
    frame["w_year"] = frame["w"] * (1 + 0.1 * (frame["year"] - 1990) * (frame["educ"] == 1))
    frame[["y", "c"]] = frame[["income", "consumption"]].add(0.9 + 0.05 * frame["educ"], axis=0)
    earlier = frame.assign(year=frame["year"] + 1)[["id", "year", "y", "c"]]
    frame = frame.merge(earlier, "left", ["id", "year"], suffixes=("", "_before"))
    return frame.assign(dy=frame["y"] - frame["y_before"], dc=frame["c"] - frame["c_before"])


def _read(write, name):
    def read(frame, folder, **columns):
        write(frame, folder / name)
        return ed.read_panel(folder / name, **columns)

    return read


def _write_register(frame, folder):
    folder.mkdir()
    for part, own in frame.groupby(frame["id"] % 2):
        own.to_parquet(folder / f"{part}.parquet", index=False)


def _write_gzipped(frame, path):
    path.write_bytes(gzip.compress(frame.to_parquet(index=False), 1))


def _write_waves(frame, folder):
    folder.mkdir()
    for year, own in frame.groupby("year"):
        own.drop(columns="year").to_csv(folder / f"wave{year}.csv", index=False)


SOURCES = {
    "data frame": lambda frame, folder, **columns: ed.Panel(frame, **columns),
    "Stata file": _read(lambda frame, path: frame.to_stata(path, write_index=False), "men.dta"),
    "gzipped Parquet file": _read(_write_gzipped, "men.gz"),
    "a file for each wave": _read(_write_waves, "waves"),
    "register": _read(_write_register, "register"),
}

# Arguments of the panel. `rows` is a condition on the survey's rows.
PANELS = {
    "survey weights": {"weight": "w"},
    "clusters": {"cluster": "firm"},
    "no ages": {"age": None},
    "weights by year": {"weight": "w_year", "weights_by": "year"},
    "strata": {"strata": "region"},
    "implicates": {"implicate": "copy"},
    "jobs added up": {"collapse": "sum"},
    "main job": {"where": "job == 1"},
    "spells": {"spell": ("begin", "until")},
    "columns by wave": {"columns": {"educ": {year: f"V{year % 3}" for year in YEARS}}},
    "missing wave": {"rows": "year != 1995"},
    "min_count": {"min_count": 5},
    "two outcomes": {},
    "column of changes": {"differences": 1},
}


def _in_halves(frame):
    halves = frame.assign(y=frame["y"] - np.log(2), c=frame["c"] - np.log(2))
    return pd.concat([halves, halves], ignore_index=True)


def _with_second_jobs(frame):
    return pd.concat([frame.assign(job=1), frame[::5].assign(job=2, y=0.1, c=0.1)])


def _dated(frame):
    year = frame["year"].astype(str)
    return frame.assign(begin=year + "-01-01", until=year + "-12-31")


def _educ_by_wave(frame):
    names = {f"V{k}": frame["educ"].where(frame["year"] % 3 == k) for k in range(3)}
    return frame.assign(**names).drop(columns="educ")


def _imputed_twice(frame):
    is_imputed = (frame["age"] + frame["educ"]) % 5 == 0
    copies = [frame.assign(copy=k) for k in (1, 2)]
    copies[1].loc[is_imputed, ["y", "c", "dy", "dc"]] *= 0.95
    return pd.concat(copies, ignore_index=True)


# Other ways to lay out the same person-years, which the twin does without.
LAYOUTS = {
    "jobs added up": _in_halves,
    "main job": _with_second_jobs,
    "spells": _dated,
    "columns by wave": _educ_by_wave,
}

# In an order that is accepted.
RULES = {
    "person function": lambda p: p.assign(n="person_count()").select(where="n >= 2"),
    "years selected": lambda p: p.select(years=(1991, 1997)),
    "imputed top codes": lambda p: p.top_codes("impute", at=TOP_CODE),
    "top codes by row": lambda p: p.assign(code=f"{TOP_CODE} + 0.1 * sex").top_codes(at="code"),
    "dropped top codes": lambda p: p.top_codes("drop", at=TOP_CODE),
    "drop_edges": lambda p: p.drop_edges(1),
    "deflate": lambda p: p.deflate({year: 1.02 ** (year - 1990) for year in YEARS}),
    "attrition weights": lambda p: p.weight_for_attrition("educ"),
    "changes()": lambda p: p.changes(1),
    "trim": lambda p: p.trim(0.01),
    "first stage": lambda p: p.residualize("C(educ)", correct_shrinkage=True),
    "min_waves": lambda p: p.select(min_waves=2),
}

# Each has a component `transitory` with a parameter family `var`.
_skill = partial(ed.presets.lochner_shin, permanent_var="constant")
_WALK = ed.RandomWalk()
MODELS = {
    "rip": ed.presets.rip(),
    "hip": ed.Model(profile=ed.Profile(slope=True), transitory=ed.ARMA(ma=1, initial="steady")),
    "skill prices": _skill(ma=0, transitory_var="constant"),
    "spline": ed.Model(permanent=_WALK, transitory=ed.ARMA(var=ed.YearSpline(0, 2))),
    "by age": ed.Model(permanent=_WALK, transitory=ed.ARMA(var=ed.ByAge([23, 32]))),
    "by cohort": ed.Model(walk=ed.Scaled(_WALK, ed.ByCohort([1962, 1972])), transitory=ed.ARMA()),
    "correlated": ed.Model(permanent=_WALK, transitory=ed.ARMA(ma=1, correlated_with="permanent")),
    "bpp": ed.presets.bpp(ma=0, var="constant"),
}


def _sample(panel, model, **options):
    sampler = "metropolis" if "walk" in model.components or "correlated" in repr(model) else "gibbs"
    return ed.sample_posterior(
        panel, model, sampler=sampler, chains=2, draws=20, warmup=20, thin=1, **options
    )


ESTIMATORS = {
    "count weights": ed.fit,
    "equal weights": partial(ed.fit, weights="equal"),
    "diagonal weights": partial(ed.fit, weights="diagonal"),
    "optimal weights": partial(ed.fit, weights="optimal"),
    "efficient weights": partial(ed.fit, weights="efficient"),
    "likelihood": ed.fit_likelihood,
    "posterior": _sample,
}

# Arguments of the estimator. `design` holds those of its Design.
OPTIONS = {
    "third moments": {"design": {"order": 3, "max_lag": 2}},
    "design in changes": {"design": {"differences": 1}},
    "max_lag": {"design": {"max_lag": 4}},
    "misspecified": {"cov_type": "misspecified"},
    "first-stage errors": {"correct_first_stage": True},
    "unbounded": {"bounded": False},
    "fix": {"fix": {"transitory.var": 0.08}},
    "restrict": {"restrict": "2 * transitory.var = 0.16"},
    "no diagnostics": {"diagnostics": False},
    "by group": {},
    "saved moments": {},
}


def reloaded(result, folder):
    ed.save(result, folder / "saved.earndyn")
    return ed.load(folder / "saved.earndyn")


FORMS = {
    "as fitted": lambda fit, folder: fit,
    "saved": reloaded,
    "bootstrap": lambda fit, folder: ed.bootstrap(fit, 3, seed=1),
    "saved bootstrap": lambda fit, folder: reloaded(ed.bootstrap(fit, 3, seed=1), folder),
}


def _test(test):
    return [test.statistic, test.pvalue]


def _first_free(result):
    return result.std_errors.dropna().index[0]


def _last_outcome(result):
    return result.for_outcome(result.outcomes[-1]) if result.outcomes else result


def _texts(result):
    return [bool(text) for text in (str(result), result.verdict.details(), result._repr_html_())]


def _chain(result):
    components = getattr(result, "fit", result).model.components
    component = next(c for c in ("persistent", "permanent", "walk", "profile") if c in components)
    return ed.markov_chain(result, component, states=3).transition


def _process(result):
    """A fit to changes leaves some parameters of levels open, which must be given."""
    values = {name: 0.1 * (".var" in name) for name in result.params.index[result.params.isna()]}
    return ed.income_process(result, values, ages=(22, 26), states=3, profile=False)


def _lifetime(result):
    """A fit to changes does not determine levels, and so no lifetimes either."""
    try:
        return ed.lifetime_inequality(result, ages=(22, 25), profile=False).table
    except ed.EarndynError as error:
        assert "does not identify" in str(error) and result.params.isna().any()
        return 0


def _variances(panel):
    return panel.to_frame()[list(panel.outcomes or ["residual"])].var()


def _simulated(fit, panel):
    return ed.simulate(fit.model, fit.solution, like=panel).n_observations


def _latent(panel):
    return ed.fit_nonlinear(panel, seed=1, reps=0, max_iterations=40, knots=3, degree=2).params[:4]


def _distribution(panel):
    moments = ed.distribution_moments(panel, floor=1.0, ages=(22, 33), reps=0)
    return moments.params.filter(like="[horizon=1]")


# Each gives numbers, from the result and its panel.
USES = {
    "summary": lambda r, p: _texts(_last_outcome(r)),
    "table": lambda r, p: [len(ed.table(_last_outcome(r)).to_latex()) > 0],
    "decomposition": lambda r, p: _last_outcome(r).decomposition_errors(),
    "split of changes": lambda r, p: r.decomposition_errors(changes=1).shape,
    "figures": lambda r, p: [len(ed.figure_data(r, name)) > 0 for name in ed.figure_names(r)],
    "wald_test": lambda r, p: _test(ed.wald_test(r, {_first_free(r): 0.05})),
    "simulate": _simulated,
    "methods": lambda r, p: "## Inference" in r.methods() and "Inference" in r.methods("latex"),
    "smooth": lambda r, p: ed.smooth(r, p)["transitory"].std(),
    "markov_chain": lambda r, p: _chain(r),
    "counterfactual": lambda r, p: ed.counterfactual(r, values={"transitory.var": 0.5}).change(),
    "forecast": lambda r, p: ed.forecast(r, 2005).bands(),
    "lifetime": lambda r, p: _lifetime(r),
    "income_process": lambda r, p: _process(r).check.fillna(0),
    "describe": lambda r, p: len(ed.describe(p).tables),
    "closed_forms": lambda r, p: ed.closed_forms(p, ma=0).prices,
    "attrition": lambda r, p: _test(ed.attrition(p).test),
    "autoregression": lambda r, p: ed.quantile_autoregression(p, knots=3).tidy().iloc[:2, :2],
    "nonlinear": lambda r, p: _latent(p),
    "distribution": lambda r, p: _distribution(p),
    "own statistic": lambda r, p: ed.bootstrap_statistic(p, _variances, 2, seed=1).draws,
}  # fmt: skip

# The kinds of feature, each with the fewest and the most that one case has.
KINDS = [
    (SOURCES, 1, 1), (PANELS, 0, 3), (RULES, 0, 4), (MODELS, 1, 1), (ESTIMATORS, 1, 1),
    (OPTIONS, 0, 3), (FORMS, 1, 1), (USES, 0, 5),
]  # fmt: skip
IMPLIES = {"bpp": "two outcomes"}
# Random draws depend on ids, so these give other numbers when people are renamed.
DRAWS_BY_ID = {
    "imputed top codes",
    "top codes by row",
    "posterior",
    "bootstrap",
    "saved bootstrap",
    "own statistic",
    "nonlinear",
}

_TOP_CODES = {"imputed top codes", "top codes by row", "dropped top codes"}
_CHANGES = {"column of changes", "changes()"}
_WHOLE_RECORDS = {"likelihood", "posterior"}
_BOOTSTRAPS = {"bootstrap", "saved bootstrap"}
_OF_LEVELS = {"simulate", "smooth", "describe", "closed_forms", "autoregression", "nonlinear"}
_OF_DISTANCE = {
    "third moments",
    "design in changes",
    "max_lag",
    "misspecified",
    "first-stage errors",
    "no diagnostics",
    "saved moments",
}
# Every feature on the left is refused with every one on the right, in words that match.
REFUSED = [
    ({"column of changes"}, {*_TOP_CODES, "drop_edges", "deflate", "changes()"}, "needs levels"),
    ({"imputed top codes", "top codes by row"}, {"dropped top codes"}, "top_codes once"),
    ({"imputed top codes"}, {"top codes by row"}, "top_codes once"),
    ({"column of changes"}, {"attrition weights", "attrition"}, "needs levels"),
    ({"column of changes"}, {"jobs added up", "spells"}, "do not add up"),
    ({"changes()"}, {"attrition weights"}, "cannot follow weight_for_attrition"),
    ({"spells"}, {"columns by wave"}, "spell="),
    ({"implicates"}, {"posterior", "smooth"}, "implicate"),
    ({"posterior"}, {"weights by year", "strata", "attrition weights"}, "independent and alike"),
    ({"two outcomes", "bpp"}, {"attrition"}, "one outcome at a time"),
    (_CHANGES, _WHOLE_RECORDS | _OF_LEVELS, "needs levels|has only changes"),
    ({"no ages"}, {"by age", "by cohort"}, "needs a panel with ages"),
    ({"register"}, _WHOLE_RECORDS | {"simulate", "smooth", "closed_forms"}, "in memory"),
    ({"register"}, {"own statistic"}, "in memory"),
    ({"two outcomes", "bpp"}, {"third moments"}, "second moments only"),
    ({"two outcomes", "bpp"}, {"posterior", "describe", "closed_forms"}, "one outcome at a time"),
    ({"two outcomes", "bpp"}, {"autoregression", "nonlinear", "distribution"}, "one outcome at a"),
    ({"register"}, {"autoregression", "nonlinear"}, "in memory"),
    ({"weights by year", "attrition weights"}, {"nonlinear", "distribution"}, "needs one weight"),
    (_CHANGES, {"distribution"}, "needs levels"),
    ({"no ages"}, {"distribution"}, "needs a panel with ages"),
    ({"bpp"}, {"smooth"}, "has only changes"),
    ({"misspecified"}, {"diagonal weights", "optimal weights", "efficient weights"}, "misspec"),
    ({"posterior"}, {"survey weights", "clusters"}, "independent and alike"),
    ({"efficient weights"}, {"third moments", "saved moments"}, "Normal-theory weights"),
    ({"correlated"}, {"markov_chain"}, "not independent"),
    ({"correlated"}, {"restrict"}, "bounds that depend on other"),
    ({"correlated"}, {"third moments"}, "Third moments of correlated"),
    ({"saved moments"}, _BOOTSTRAPS, "needs the panel"),
    ({"posterior"}, _BOOTSTRAPS, "Pass a result of fit or fit_likelihood"),
    (_BOOTSTRAPS, {"wald_test", "smooth", "markov_chain"}, "Pass a result of fit"),
]  # fmt: skip
# Three features that are refused together on some panels: the saved covariance is withheld in part.
AT_TIMES_REFUSED = {"saved moments", "min_count", "optimal weights"}
# Pairs that no call can express, because the function has no such argument.
APART = [
    (_WHOLE_RECORDS, _OF_DISTANCE),
    ({"posterior"}, {"unbounded", "restrict"}),
    (_BOOTSTRAPS, {"simulate"}),
    ({"survey weights"}, {"weights by year"}),
    ({"saved moments"}, {"by group"}),
]


def chosen(table, case):
    return [value for name, value in table.items() if name in case]


def panel_for(case, frame, folder, first_rule=lambda panel: panel):
    columns = {"id": "id", "age": "age", "min_count": 1}
    for own in chosen(PANELS, case):
        columns |= own
    y, c = ("dy", "dc") if "column of changes" in case else ("y", "c")
    columns["log_earnings"] = {"income": y, "consumption": c} if "two outcomes" in case else y
    frame = frame.query(columns.pop("rows", "year > 0"))
    for lay_out in chosen({"implicates": _imputed_twice, **LAYOUTS}, case):
        frame = lay_out(frame)
    (read,) = chosen(SOURCES, case)
    panel = first_rule(read(frame, folder, **columns))
    for rule in chosen(RULES, case):
        panel = rule(panel)
    return panel


def model_for(case):
    (model,) = chosen(MODELS, case)
    if "two outcomes" not in case or model.outcomes:
        return model
    return ed.Model(
        **{name: replace(part, outcome="income") for name, part in model.components.items()},
        taste=ed.RandomWalk(initial=True, outcome="consumption"),
        noise=ed.ARMA(outcome="consumption"),
    )


def estimate(case, panel, folder, **options):
    """Fit the case's model. With groups, return the fit and the panel of the first group."""
    (estimator,), model, design = chosen(ESTIMATORS, case), model_for(case), {}
    for own in chosen(OPTIONS, case):
        design |= own.get("design", {})
        options |= {name: value for name, value in own.items() if name != "design"}
    options |= {"design": ed.Design(**design)} if design else {}
    if "by group" in case:
        groups = ed.fit_groups(panel, model, by="sex", estimator=estimator, **options)
        return groups[1], groups.panels[1]
    if "saved moments" in case:
        taken = ed.Design(**({"differences": 1} if "bpp" in case else {}) | design)
        corrected = options.get("correct_first_stage")
        moments = ed.sample_moments(panel, taken, covariance=True, correct_first_stage=corrected)
        return estimator(reloaded(moments, folder), model, **options), panel
    return estimator(panel, model, **options), panel
