"""Standard errors against the true spread, where trimming limits or Pareto tails are estimated."""

import numpy as np
import pandas as pd

import earndyn as ed
from bench.studies.harness import Rows, over_seeds
from earndyn.model import example

MODEL = ed.Model(level=ed.Profile(), noise=ed.ARMA())
RULES = {
    "None": lambda panel: panel.residualize("educ"),
    "1% of earnings trimmed": lambda panel: panel.trim(0.01).residualize("educ"),
    "5% of residuals trimmed": lambda panel: panel.residualize("educ").trim(0.05, on="residuals"),
    "Top 10% imputed": lambda panel: panel.top_codes("impute", at=10.85).residualize("educ"),
}


def survey(seed: int, people: int = 1000, waves: int = 5) -> ed.Panel:
    """The transitory shocks are skewed and heavy-tailed, and a tenth of the rows are missing."""
    random, shape = np.random.default_rng(seed), (people, waves)
    person, wave = np.indices(shape).reshape(2, -1)
    noise = random.normal(size=shape) * np.where(random.random(shape) < 0.1, 2.5, 0.7)
    noise -= 2 * (random.random(shape) < 0.05)
    educ = random.integers(0, 3, people)[person]
    logs = 10 + 0.2 * educ + (0.4 * random.normal(size=(people, 1)) + 0.3 * noise).ravel()
    frame = pd.DataFrame({"id": person, "year": 2000 + wave, "educ": educ, "y": logs})
    return ed.Panel(frame[random.random(len(frame)) < 0.9], id="id", log_earnings="y")


def trial(seed: int) -> Rows:
    rows: Rows = []
    for name, rules in RULES.items():
        panel = rules(survey(seed))
        fit = ed.fit(panel, MODEL, starts=1)
        as_given = ed.Panel(panel.to_frame(), id="id", residual="residual")
        known = ed.fit(as_given, MODEL, starts=1).std_errors
        resampled = ed.bootstrap(fit, 100, seed=seed).std_errors
        for parameter, estimate in fit.params.items():
            errors = {
                "error": fit.std_errors[parameter],
                "bootstrap": resampled[parameter],
                "rules_taken_as_known": known[parameter],
            }
            rows.append({"rules": name, "parameter": parameter, "estimate": estimate, **errors})
    return rows


def record(panels: int = 1000) -> pd.DataFrame:
    """Mean errors, as shares of the estimates' standard deviation."""
    groups = over_seeds(trial, panels).groupby(["rules", "parameter"], sort=False)
    errors = groups[["error", "bootstrap", "rules_taken_as_known"]].mean()
    return errors.div(groups["estimate"].std(), axis=0).reset_index()


def _shrinkage_trial(seed: int) -> Rows:
    """Fit one PSID-shaped panel after a first stage in 70 categories that explain nothing."""
    model = ed.presets.lochner_shin(price="constant", permanent_var="constant", ma=1)
    truth = {
        "skill.var": 0.08,
        "permanent.var": 0.004,
        "transitory.var": 0.08,
        "transitory.ma": 0.3,
    }
    frame = example.survey(model, truth, seed=seed).to_frame()
    person = pd.factorize(frame["id"])[0]
    frame["cell"] = np.random.default_rng(seed).integers(0, 70, person.max() + 1)[person]
    panel = ed.Panel(frame, id="id", age="age", log_earnings="residual")

    def variances(prepared: ed.Panel) -> pd.Series:
        return ed.fit(prepared, model, example.DESIGN).decomposition().drop(columns="data").mean()

    unshrunk = variances(panel)
    return [
        {
            "corrected": flag,
            **variances(panel.residualize("C(cell)", correct_shrinkage=flag)) / unshrunk,
        }
        for flag in (False, True)
    ]


def shrinkage(panels: int = 50) -> pd.DataFrame:
    """Return each component's variance after a large first stage, over its value without one."""
    trials = over_seeds(_shrinkage_trial, panels).drop(columns="seed")
    return trials.groupby("corrected").mean().reset_index()
