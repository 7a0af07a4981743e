"""The manual's examples run, on a small simulated stand-in for the files that they name."""

import inspect
import re
import shlex
from pathlib import Path

import pytest

import earndyn as ed
from bench import pages
from earndyn.cli.study import read_study
from earndyn.model import example
from tests.helpers import may_warn

ROOT = Path(__file__).parents[1]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text("utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
BLOCK = re.compile(r"(?<!<!-- not run -->\n)```(python|sh|toml)\n(.*?)```", re.DOTALL)
# `make docs` runs the worked pages.
TO_RUN = [n for n, text in PAGES.items() if BLOCK.search(text) and "<!-- worked -->" not in text]
OWN_WARNINGS = {"docs/how-to/checks.md": may_warn("do not determine permanent.arch")}


@pytest.fixture(scope="module")
def men():
    return example.men()


@pytest.fixture(scope="module")
def survey():
    return ed.example_survey(3000)


@may_warn(
    "Distant values",
    "Not identified",
    "The first stage fits",
    "chains mix poorly",
    "misses the variance",
    "fewer than 10 people",
    "not distributed like",
    "says little",
    "look top-coded",
    "zero or negative",
)
@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=OWN_WARNINGS.get(page, ())) for page in TO_RUN]
)
def test_examples_run(page, men, survey, cli):
    men.to_stata("men.dta", write_index=False)
    survey.to_csv("survey.csv", index=False)
    Path("register").mkdir()
    for part, own in men.groupby(men["pid"] // 1000):
        own.to_parquet(f"register/{part}.parquet")
    names = {}
    for language, code in BLOCK.findall(PAGES[page]):
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path("study.toml").write_text(code)
            study = read_study(Path("study.toml"))
            assert study.usable_fits
            Path("study.toml").write_text(code.partition("[bootstrap]")[0])
            assert cli("run", "study.toml")[0] == 0
        for line in code.replace("\\\n", "").splitlines() if language == "sh" else ():
            if line.startswith("earndyn "):
                status, _, said = cli(*shlex.split(line, comments=True)[1:])
                assert status == 0, said


@may_warn(ed.DataWarning, ed.IdentificationWarning)
def test_the_readme_shows_what_its_example_prints(capsys):
    code, shown = re.search(
        r"```python\n(.*?)```\s+```text\n(.*?)```", PAGES["README.md"], re.DOTALL
    ).groups()
    exec(code, {})
    assert capsys.readouterr().out.split() == shown.split()


def test_the_tables_of_evidence_are_the_recorded_results():
    for page in pages.PAGES:
        text = page.read_text("utf-8")
        assert "<!-- recorded: " in text and text == pages.with_tables(text)


def test_every_page_is_in_the_sites_contents():
    listed = re.findall(r"(?m)^[\w/-]+$", PAGES["docs/index.md"])
    others = set(PAGES) - {"README.md", "docs/index.md"}
    assert others == {f"docs/{name}.md" for name in listed}


def test_links_lead_somewhere():
    for name, text in PAGES.items():
        for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
            path = (ROOT / name).parent / target if target else ROOT / name
            assert path.exists(), f"{name} links to {target}"
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8")) if anchor else []
            anchors = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
            assert not anchor or anchor in anchors, f"{name} links to {target}#{anchor}"


def test_the_reference_names_every_argument():
    for name, listed in re.findall(r"`([a-z_]+)\(([^`.]*)\)`", PAGES["docs/reference/api.md"]):
        arguments = [word.strip("* ") for word in listed.split(",") if word.strip("* ")]
        assert arguments == list(inspect.signature(getattr(ed, name)).parameters), name


@may_warn("no age in any")
def test_the_gallerys_real_data_give_its_answers(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for path in (*shared.glob("cases/*"), shared / "data/nlswork.dta"):
        Path(path.name).symlink_to(path)
    names = {"ed": ed}
    entries = re.findall(
        r"<!-- not run -->\n```python\n(.*?)```(.*?)\n## ",
        PAGES["docs/how-to/gallery.md"],
        re.DOTALL,
    )
    assert len(entries) == 3
    for code, text in entries:
        exec(code, names)
        table = names["fit"].tidy().filter(regex=r"permanent.pass_through|ma\[1", axis=0)
        assert "{estimate:.3f} ({std_error:.3f})".format(**table.iloc[0]) in text
