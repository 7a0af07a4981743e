import json
import os
import subprocess
import sys

import pytest

from earndyn import _core
from tests.support import close

ANSWERS = """
import json, warnings, earndyn as ed
from earndyn import _core
from earndyn.model import example
warnings.simplefilter("ignore")
panel = example.survey(example.example_model(), example.example_truth(), people=1500)
panel = panel.trim(0.01).residualize("age")
fit = ed.fit(panel, example.example_model(), ed.Design(order=3, min_age=30), starts=1)
likelihood = ed.fit_likelihood(panel, ed.presets.rip())
draws = ed.bootstrap(fit, 2, seed=1).draws.iloc[:, -1]
numbers = [fit.objective, *fit.std_errors.dropna(), *draws, *likelihood.params]
print(json.dumps([_core.tier, numbers]))
"""


def python(code, **environment):
    return subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=True,
    ).stdout


@pytest.mark.skipif(_core.tier == "baseline", reason="only the baseline tier runs here")
def test_the_baseline_tier_finds_the_same_answers():
    (low, slow), (high, fast) = (
        json.loads(python(ANSWERS, EARNDYN_CPU_TIER=tier)) for tier in ("baseline", "avx2")
    )
    assert (low, high) == ("baseline", "avx2")
    close(slow, fast, 1e-6)


def test_importing_changes_nothing_global_and_loads_nothing_heavy():
    code = """
import os, sys, warnings, pandas, pyarrow.compute, pyarrow.csv
before = dict(os.environ), list(warnings.filters)
import earndyn
heavy = {"matplotlib", "scipy.optimize", "formulaic", "distributed"} & set(sys.modules)
print(before == (dict(os.environ), warnings.filters), list(heavy))
"""
    assert python(code).strip() == "True []"
