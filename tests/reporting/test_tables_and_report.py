import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser

import pytest

import earndyn as ed
from tests.support import RIP, allowing, close, panel_of

AWKWARD = ["<script>alert(1)</script>", r"50% & $x_1^2$ \input{a} #|~", "=1+1"]


@pytest.fixture(scope="module")
@allowing("Not identified")
def fits(_raw):
    panel = panel_of(_raw.rename(columns={"earn": "<b>pay</b>"}), earnings="<b>pay</b>")
    results = (
        ed.fit(panel, ed.presets.lochner_shin(ma=1, ma_by="year")),
        ed.fit_likelihood(panel, RIP),
        ed.bootstrap(ed.fit(panel, RIP), 20, seed=1),
    )
    return dict(zip(AWKWARD, results))


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_tables_hold_the_estimates_and_keep_names_as_text(fits):
    table, likelihood = ed.table(fits), fits[AWKWARD[1]]
    estimate, error = (
        likelihood.params["persistent.rho"],
        likelihood.robust_std_errors["persistent.rho"],
    )
    for text in (table.to_text(), table.to_markdown(), table.to_latex(), table.to_html()):
        assert f"{estimate:.4f}" in text
        assert f"({error:.4f})" in text
        assert "(n.i.)" in text
    page = Page(table.to_html())
    assert all(name in page.text for name in AWKWARD)
    assert "script" not in dict(page.tags)
    assert {
        len(re.findall(r"(?<!\\)\|", line)) for line in table.to_markdown().splitlines()[:-2]
    } == {5}
    rows = list(csv.reader(io.StringIO(table.to_csv())))
    assert rows[0][7] == "'=1+1 estimate"
    close(next(row[4:6] for row in rows if row[0] == "persistent.rho"), [estimate, error])
    assert list(ed.table(fits, parameters=["persistent.rho"]).to_frame().index) == [
        "persistent.rho"
    ]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(fits, tmp_path):
    ed.table(fits).save(tmp_path / "long.tex")
    ed.table(fits, parameters=["persistent.rho"]).save(tmp_path / "short.tex")
    body = r"\documentclass{article}\usepackage{booktabs,longtable}"
    body += r"\begin{document}\input{short}\input{long}\end{document}"
    (tmp_path / "paper.tex").write_text(body)
    subprocess.run(
        ["pdflatex", "-halt-on-error", "-no-shell-escape", "paper.tex"],
        cwd=tmp_path,
        check=True,
        capture_output=True,
        timeout=120,
    )
    assert (tmp_path / "paper.pdf").stat().st_size > 1000


def test_the_report_is_self_contained_and_in_order(fits, tmp_path, no_drawing):
    page = Page(
        ed.write_report(fits, tmp_path / "out.html", title="A <i>title</i>").read_text("utf-8")
    )
    assert [own["id"] for tag, own in page.tags if tag == "h2"] == [
        "warnings",
        "sample",
        "estimates",
        "figures",
        "diagnostics",
        "replication",
    ]
    assert all(
        own.get("src", "data:").startswith("data:") and own.get("href", "#")[0] == "#"
        for _, own in page.tags
    )
    assert not {"script", "i", "link"} & set(dict(page.tags))
    assert all(
        text in page.text
        for text in (*AWKWARD, "<b>pay</b>", "Not identified", ed.__version__, "bootstrap seed")
    )
    files = tmp_path / "out_files"
    images = sum(tag == "img" for tag, _ in page.tags)
    assert images > 25
    assert [len(list(files.glob(f"figures/*.{kind}"))) for kind in ("png", "pdf", "csv")] == [
        images
    ] * 3
    assert (files / "tables/estimates.tex").exists()


def test_results_show_in_a_notebook(fits):
    for result in fits.values():
        assert "transitory.var" in Page(result._repr_html_()).text
