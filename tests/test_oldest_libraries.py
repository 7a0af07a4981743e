"""What `make test-oldest` runs beside the data tests, on the oldest libraries that we allow."""

import os
import zipfile
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import earndyn as ed
from earndyn.cli.main import main
from release.tools import oldest_libraries
from tests.helpers import may_warn, panel_of
from tests.test_docs import BLOCK, PAGES

pytestmark = pytest.mark.skipif(
    "oldest" not in os.environ.get("PYTHONPATH", ""), reason="`make test-oldest` runs these"
)


@pytest.mark.parametrize("requirement", [*map(Requirement, oldest_libraries())], ids=str)
def test_the_libraries_are_the_oldest_that_are_allowed(requirement):
    assert metadata.version(requirement.name) in requirement.specifier


@may_warn(ed.DataWarning, ed.IdentificationWarning)
def test_the_readmes_example_runs(cli):
    names = {}
    for language, code in BLOCK.findall(PAGES["README.md"]):
        if language == "python":
            exec(code, names)
    assert [value.converged for value in names.values() if isinstance(value, ed.Fit)] == [True]


def test_the_known_answers_are_right(cli):
    assert main(["check"]) == 0


@may_warn(ed.EarndynWarning)
def test_every_library_for_output_works(small, tmp_path):
    panel = panel_of(small).residualize("C(educ) + poly(age, 2) + bs(age, df=4)")
    fit = ed.fit(panel, ed.presets.rip())
    page = Path(ed.write_report(fit, tmp_path / "report.html")).read_text("utf-8")
    assert "<math" in page and "<img" in page
    for kind in ("docx", "xlsx"):
        ed.table(fit).save(tmp_path / f"table.{kind}")
        assert zipfile.ZipFile(tmp_path / f"table.{kind}").testzip() is None
    assert len(ed.bootstrap(fit, 3, seed=1, progress=True).draws) == 3
