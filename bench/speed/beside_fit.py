"""The other estimators and the report, each beside a minimum-distance fit."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import earndyn as ed
from bench.speed.measure import Row, race, slowdown
from bench.speed.panels import COLUMNS, NLSY, survey
from earndyn.model import example


def run(scale: float) -> Iterator[Row]:
    panel, model = survey(), example.example_model()
    raw = ed.Panel(example.raw_earnings(panel), **COLUMNS).residualize("age")
    halves = {"school": "educ < 14", "college": "educ >= 14"}
    assert ed.fit_likelihood(panel, model).converged
    fit = ed.fit(panel, model, example.DESIGN)
    works = {
        "fit": partial(ed.fit, panel, model, example.DESIGN),
        "Likelihood fit": partial(ed.fit_likelihood, panel, model),
        "Normal-theory weights": partial(ed.fit, panel, model, example.DESIGN, weights="efficient"),
        "Two groups, and a test that they are equal": lambda: ed.equality_test(
            ed.fit_groups(raw, model, example.DESIGN, by=halves), "transitory.ma"
        ),
        "ARCH, by `variance_dynamics`": partial(ed.variance_dynamics, panel),
        "Closed forms": partial(ed.closed_forms, panel),
        "A counterfactual, and the split of a change": lambda: str(
            ed.counterfactual(fit, hold={"skill.price": 1970})
        ),
        "A forecast of 30 years": partial(ed.forecast, fit, range(2009, 2039)),
        "Lifetime inequality": partial(ed.lifetime_inequality, fit),
        "An income process": partial(ed.income_process, fit),
    }
    times = race(works)
    baseline = times.pop("fit")
    for work, seconds in times.items():
        most = 15 if work.startswith("Likelihood") else None
        yield slowdown(work, seconds, baseline, "default linear fit", most)


def run_report(scale: float) -> Iterator[Row]:
    """Whole commands, with their imports. Without the NLSY79, a simulated survey stands in."""
    with tempfile.TemporaryDirectory() as folder:
        path, flags = NLSY, "--id person"
        if not path.exists():
            path, flags = Path(folder, "survey.csv"), "--id pid --missing -1"
            ed.example_survey().to_csv(path, index=False)
        flags += " --age age --earnings labinc --model lochner-shin"
        command = [str(Path(sys.executable).with_name("earndyn")), "fit", str(path), *flags.split()]
        call = partial(subprocess.run, check=True, capture_output=True)
        times = race(
            {"plain": partial(call, command), "out": partial(call, [*command, "--out", folder])}, 3
        )
    yield slowdown(
        f"`earndyn fit {path.name} --out`", times["out"], times["plain"], "without `--out`", 2.5
    )
