"""Coverage when a real survey is the population, so that no model is true.

Each sample draws the survey's people with replacement, and a person drawn twice is two people.
The value that an interval should cover is that of the same fit to the whole survey.
"""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd

import earndyn as ed
from bench.replications.extract import psid_extract
from bench.speed.panels import NLSY
from bench.studies.harness import Rows, over_seeds
from earndyn.model import example

_REPLICATES = 200
_SHORT_FORMULA = "C(educ) + race + poly(age, 2)"
_PAPERS_FORMULA = "C(age) + (C(educ) + C(race)) * poly(age, 3)"
MODELS = {
    "linear": ed.presets.lochner_shin(base_year=1985),
    "linear, constant prices": ed.presets.lochner_shin(price="constant"),
    "rip": ed.presets.rip(),
    "hip": ed.presets.hip(),
}


@dataclass(frozen=True)
class SurveyCase:
    survey: str  # "PSID" or "NLSY79".
    model: str
    people: int | None = None  # Left out, as many as the survey has.
    papers_first_stage: bool = False  # Lochner and Shin's, corrected for its shrinkage.
    samples: int = 100

    @property
    def label(self) -> str:
        return f"{self.model}, the paper's first stage" if self.papers_first_stage else self.model


CASES = [
    SurveyCase("PSID", "linear"),
    SurveyCase("PSID", "linear", papers_first_stage=True),
    SurveyCase("PSID", "linear, constant prices"),
    SurveyCase("NLSY79", "rip", samples=200),
    SurveyCase("NLSY79", "rip", 1500, samples=200),
    SurveyCase("NLSY79", "hip", samples=200),
    SurveyCase("NLSY79", "linear"),
]


@cache
def population(survey: str) -> pd.DataFrame:
    """Return a survey's men, with the columns id, year, age, log_earnings, educ and race."""
    if survey == "NLSY79":
        panel = ed.read_panel(NLSY, id="person", age="age", earnings="labinc")
        panel = panel.assign(schooling="cut(educ, [11, 12, 15])", race="race_black")
        panel = panel.select(where="male == 1")
    else:
        panel = ed.read_panel(
            psid_extract(),
            id="head_id",
            year="year_data",
            age="head_age",
            earnings="head_labor_inc",
            missing={"head_age": [99, 999]},
        )
        panel = panel.assign(
            most="person_max(where(1 <= head_yrs_educ <= 17, head_yrs_educ))",
            schooling="cut(most, [5, 8, 11, 12, 15, 16])",
            race="where(person_mode(head_race) in [1, 2], person_mode(head_race), 3)",
        )
        men = "head_gender == 1 and pernum < 170 and head_labor_inc >= 5 * earnhours_hh"
        panel = panel.select(ages=(30, 59), years=(1970, 2008), where=men)
    frame = panel.to_frame(["schooling", "race"]).rename(columns={"schooling": "educ"})
    return frame.drop(columns="residual").dropna()


def sample_of(frame: pd.DataFrame, people: int | None, seed: int) -> pd.DataFrame:
    """Draw people with replacement, and give each draw an id of its own."""
    ids = frame["id"].unique()
    drawn = pd.DataFrame({"id": np.random.default_rng(seed).choice(ids, people or len(ids))})
    rows = drawn.reset_index().merge(frame, on="id")
    return rows.assign(id=rows.pop("index"))


def _fit(case: SurveyCase, frame: pd.DataFrame, is_sample: bool, **options: str) -> ed.Fit:
    panel = ed.Panel(frame, id="id", age="age", log_earnings="log_earnings").trim(0.01)
    if case.papers_first_stage:
        # The population's regression has no sampling error, and so no shrinkage to correct.
        panel = panel.residualize(_PAPERS_FORMULA, correct_shrinkage=is_sample)
    else:
        panel = panel.residualize(_SHORT_FORMULA)
    design = example.DESIGN if case.survey == "PSID" else None
    return ed.fit(panel, MODELS[case.model], design, **options)


def _estimates(result: ed.Fit | ed.Bootstrap) -> pd.DataFrame:
    """Return each parameter and each component's yearly variance, with its interval."""
    parameters = result.tidy().rename(columns={"estimate": "value"})
    parameters["quantity"] = [name.partition("[")[0] for name in parameters.index]
    bands = ed.figure_data(result, "decomposition").query("component not in ['total', 'data']")
    bands.index = bands["component"].astype(str) + bands["year"].astype(str)
    both = [
        parameters.assign(kind="parameters"),
        bands.assign(kind="bands", quantity=bands["component"]),
    ]
    return pd.concat(both)[["kind", "quantity", "value", "lower", "upper"]]


@cache
def _truth(case: SurveyCase) -> pd.Series:
    return _estimates(_fit(case, population(case.survey), False))["value"]


def trial(case: SurveyCase, seed: int) -> Rows:
    """Return, for one sample, the coverage of each kind of interval for each quantity."""
    frame = sample_of(population(case.survey), case.people, seed)
    fit = _fit(case, frame, True)
    results = {
        "sandwich": fit,
        "misspecified": _fit(case, frame, True, cov_type="misspecified"),
        "bootstrap": ed.bootstrap(fit, _REPLICATES, seed=seed),
    }
    rows: Rows = []
    for interval, result in results.items():
        table = _estimates(result).assign(truth=_truth(case)).dropna()
        table["covers"] = table["truth"].between(table["lower"], table["upper"])
        means = table.groupby(["kind", "quantity"])["covers"].mean().reset_index()
        rows += means.assign(interval=interval, warned=bool(result.verdict.warnings)).to_dict(
            "records"
        )
    return rows


def summarised(case: SurveyCase, trials: pd.DataFrame) -> Rows:
    """Return a row for each kind of interval, over the fits whose verdict has no warning."""
    rows: Rows = []
    for interval, own in trials.groupby("interval", sort=False):
        coverage = own[~own["warned"]].groupby(["kind", "quantity"])["covers"].mean()
        rows.append(
            {
                "survey": case.survey,
                "model": case.label,
                "people": f"{case.people or population(case.survey)['id'].nunique():,}",
                "samples": own["seed"].nunique(),
                "interval": interval,
                "parameters": f"{coverage['parameters'].mean():.0%}",
                "bands": f"{coverage['bands'].mean():.0%}",
                "lowest": f"{coverage.min():.0%} {coverage.idxmin()[1]}",
                "warned": f"{own['warned'].mean():.0%}",
            }
        )
    return rows


def record(samples: int | None = None) -> pd.DataFrame:
    cases = [case for case in CASES if case.survey != "NLSY79" or NLSY.exists()]
    trials = (over_seeds(partial(trial, case), samples or case.samples) for case in cases)
    return pd.DataFrame([row for pair in zip(cases, trials) for row in summarised(*pair)])


def misfit(replicates: int = 2000) -> pd.DataFrame:
    """Return three standard errors of rho, for the men of the NLSY79."""
    if not NLSY.exists():
        return pd.DataFrame({"model": [f"Not run: {NLSY.name} is not in {NLSY.parent}"]})
    panel = ed.read_panel(NLSY, id="person", age="age", earnings="labinc")
    panel = panel.select(where="male == 1").residualize("age + educ + race_black")
    rows = []
    for name in ("rip", "hip"):
        results = {
            kind: ed.fit(panel, MODELS[name], cov_type=kind)
            for kind in ("sandwich", "misspecified")
        }
        boot = ed.bootstrap(results["sandwich"], replicates, seed=1)
        errors = {
            k: r.std_errors["persistent.rho"] for k, r in {**results, "bootstrap": boot}.items()
        }
        rows.append({"model": name, **{kind: f"{error:.3g}" for kind, error in errors.items()}})
    return pd.DataFrame(rows)
