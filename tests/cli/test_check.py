"""`earndyn check`, and what a release says about itself."""

import json
import re
import zipfile

import numpy as np
import pytest

import earndyn as ed
from earndyn.cli import check
from earndyn.cli.main import main
from earndyn.support import archives
from release.tools import PROJECT, ROOT
from tests.helpers import refuses


def test_a_sound_installation_passes(capsys):
    assert main(["check"]) == 0
    said = capsys.readouterr()
    assert not said.err and said.out.count(" ok\n") == 6
    assert re.match(rf"earndyn {ed.__version__} \(CPU tier \w+, \d+ thread.*\nBLAS: \w", said.out)


@pytest.mark.parametrize("broken", [lambda y: (1.0, 1.1, 1e-9), lambda y: (np.nan, 1, 1), len])
def test_a_wrong_answer_fails(cli, monkeypatch, broken):
    monkeypatch.setattr(check, "_CHECKS", {"Moments": broken})
    status, out, err = cli("check")
    assert status == 1 and "FAILED" in out and "Do not use this installation" in err


def test_saved_files_record_the_release(tmp_path, monkeypatch):
    archives.write_archive(tmp_path / "a", "fit", {})
    with zipfile.ZipFile(tmp_path / "a") as file:
        assert json.loads(file.read("earndyn.json"))["earndyn"] == ed.__version__
    with monkeypatch.context() as future:
        future.setattr(archives, "FORMAT_VERSION", 99)
        future.setattr(archives, "__version__", "9.1")
        archives.write_archive(tmp_path / "b", "fit", {})
    with refuses(f"Upgrade earndyn from {ed.__version__} to 9.1"):
        ed.load(tmp_path / "b")
    assert f"version: {ed.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_notice_names_every_licence_text():
    named = re.findall(r"\((\S+\.txt)\)", (ROOT / "NOTICE").read_text("utf-8"))
    assert sorted(named) == sorted(path.name for path in (ROOT / "licenses").iterdir())


def test_the_readme_for_a_package_index_has_no_relative_link():
    text = (ROOT / "README.md").read_text("utf-8")
    for rule in PROJECT["tool"]["hatch"]["metadata"]["hooks"]["fancy-pypi-readme"]["substitutions"]:
        text = re.sub(rule["pattern"], rule["replacement"], text)
    assert not re.search(r"\]\((?!https://)", text) and "## Get started" in text
    assert "The figure shows" not in text
