"""Figures, tables and reports of several results, groups or outcomes at once."""

import io
from dataclasses import replace
from unittest.mock import Mock

import docx
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import earndyn as ed
from earndyn.reporting.arranging import overlay
from earndyn.reporting.drawing import draw, draw_into
from earndyn.reporting.figures import charts_of
from earndyn.reporting.page.findings import _equality_sentence, sentences
from earndyn.reporting.page.gallery import gallery
from earndyn.reporting.page.models import _comparison_chart
from earndyn.reporting.page.sections import check_sections
from earndyn.reporting.screening import screened
from earndyn.reporting.tables.naming import label, symbols_of
from earndyn.reporting.tables.symbols import as_plain
from earndyn.results.chart import Chart
from tests.helpers import RIP, close, may_warn, panel_of, refuses

PLAIN = ed.Model(profile=ed.Profile(), transitory=ed.ARMA())
QUICK = {"diagnostics": False}
LINE = Chart("Title", pd.DataFrame({"year": range(20), "value": np.arange(20.0)}), "year", "y")


def priced(year):
    return ed.Model(skill=ed.Skill(price=ed.ByYear(), base_year=year), transitory=ed.ARMA())


@pytest.fixture(scope="module")
def panel(_small):
    return panel_of(_small.assign(odd=_small["id"] % 2))


@pytest.fixture(scope="module")
def fit(panel):
    return ed.fit(panel, PLAIN, **QUICK)


@pytest.fixture(scope="module")
def skill(panel):
    return ed.fit(panel, priced(1998), **QUICK)


@pytest.fixture(scope="module")
def groups(panel):
    return ed.fit_groups(panel, PLAIN, by="odd", **QUICK)


@pytest.fixture(scope="module")
def two_outcomes(panel, _small):
    hours = panel_of(_small.assign(earn=_small["earn"] ** 0.5))
    model = ed.Model(a=ed.ARMA(outcome="pay"), b=ed.ARMA(outcome="hours"))
    return ed.fit(ed.join_outcomes(pay=panel, hours=hours), model, **QUICK)


def texts(figure):
    return " ".join(text.get_text() for text in figure.findobj(lambda a: hasattr(a, "get_text")))


def test_three_results_have_bars_for_bands():
    frame = LINE.frame.assign(lower=LINE.frame["value"] - 1, upper=LINE.frame["value"] + 1)
    chart = replace(LINE, frame=frame, note="Bands are 95% intervals.")
    figure = draw(overlay(dict.fromkeys(["_a", "b", "c"], chart)))
    bars = [c.get_segments() for c in figure.axes[0].collections if isinstance(c, LineCollection)]
    for first, segments in enumerate(bars):
        close(segments, [[[x, x - 1], [x, x + 1]] for x in range(first, 20, 3)])
    assert len(bars) == 3
    assert "Bars are" in texts(figure)
    assert "_a" in texts(figure)


def test_overlaid_lines_differ_in_dash_and_only_data_have_markers():
    frame = pd.concat(LINE.frame.assign(kind=kind) for kind in ("low", "high", "fitted"))
    chart = replace(LINE, frame=frame, series="kind")
    axes = Figure().subplots()
    draw_into(overlay({"a": chart, "b": chart}), axes)
    lines = {line.get_label(): line for line in axes.lines}
    assert lines["low, a"].get_linestyle() != lines["high, a"].get_linestyle()
    assert not lines["fitted, b"].get_marker()


def test_a_panel_without_values_says_so_and_a_notebook_gets_an_image():
    figure = draw(replace(LINE, frame=LINE.frame.assign(value=np.nan)))
    assert "not identified" in texts(figure)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_heat_map_without_cohorts_has_one_row():
    chart = replace(LINE, frame=LINE.frame.assign(cohort="all"), series="cohort", kind="heatmap")
    assert [tick.get_text() for tick in draw(chart).axes[0].get_yticklabels()] == ["all"]


def test_thin_points_stay_if_most_are_thin():
    chart, notes = screened(replace(LINE, frame=LINE.frame.assign(thin=np.arange(20) > 5)))
    assert chart.frame["value"].notna().all()
    assert notes.startswith("Most points")


def test_unlike_figures_are_refused_or_left_out_of_a_report(fit, two_outcomes):
    def make():
        return overlay({"a": LINE, "b": replace(LINE, title="Other")})

    with refuses("a: Title; b: Other"):
        make()
    assert gallery("slug", {"unlike": make}, None, None) == {}
    assert _comparison_chart({"a": two_outcomes, "b": two_outcomes.for_outcome("hours")}) is None


def test_models_share_the_panels_of_like_components(fit, skill):
    results = {"plain": fit, "priced": skill}
    titles = [axes.get_title() for axes in ed.figure(results, "decomposition").axes]
    assert "profile or skill" in [title.lower() for title in titles]
    assert "no such figure for plain" in charts_of(results)["skill_prices"]().note


def test_models_by_group_have_a_row_of_panels_for_each_group(groups):
    figure = draw(_comparison_chart({"a": groups, "b": groups}))
    rows = {(a.get_subplotspec().rowspan[0], a.get_title().split("\n")[0]) for a in figure.axes}
    assert len(rows) == len(dict(rows)) == 2


@may_warn(ed.EarndynWarning)
def test_closed_forms_are_not_laid_over_other_components(raw):
    panel = panel_of(raw)
    checks = ed.closed_forms(panel)
    for model, has_points in ((RIP, True), (PLAIN, False)):
        chart = charts_of(ed.fit(panel, model, **QUICK), checks=checks)["decomposition"]()
        assert (chart.points is not None) == has_points


@may_warn(ed.IdentificationWarning)
def test_a_table_states_the_years_and_base_years_that_differ(panel, skill):
    short = ed.fit(panel.select(years=(1999, 2002)), priced(2000), fix={"skill.price": 1}, **QUICK)
    text = " ".join(ed.table({"long": skill, "short": short}).to_text().split())
    assert "Base years differ: 1998 in long; 2000 in short." in text
    assert "Years 1997" in text
    assert "fixed" in text


def test_a_wide_table_is_turned_in_word_and_continued_in_latex(skill):
    page = docx.Document(io.BytesIO(ed.table([skill] * 6).to_word())).sections[0]
    assert page.page_width > page.page_height
    latex = ed.table([skill] * 24, yearly=True, caption="Wide", label="tab:wide").to_latex()
    continued = latex.count(r"\caption{Continued}")
    assert continued == latex.count(r"\addtocounter{table}{-1}") > 0
    assert latex.count(r"\begin{table}") == continued + 1
    assert latex.count("tab:wide") == 1


def test_labels_and_symbols():
    assert label("skill.slope2[1990]", priced(1990)).startswith("Price slope at knot 2")
    assert symbols_of(ed.presets.esp())["transitory.loading"].startswith(r"\beta")
    assert as_plain(r"$\hat\rho\times\log$") == "\u03c1\u0302\u00d7log"


def test_the_opening_sentences_name_few_parameters(skill):
    tests = pd.DataFrame({"pvalue": 0.0, "note": ""}, skill.params.index[:6])
    assert _equality_sentence(tests, skill)[0].endswith("and 2 more.")
    assert _equality_sentence(tests[:0], skill) == []
    assert "do not separate" in sentences({}, None, skill)[0]


@may_warn(ed.EarndynWarning)
def test_closed_forms_by_group_are_stacked(panel):
    checks, files = ed.fit_groups(panel, by="odd", estimator=ed.closed_forms), Mock()
    check_sections({"closed_forms": checks}, files)
    stacked = files.table.call_args_list[0].args[1]
    own = next(iter(checks[1].tables.values()))
    close(stacked.loc[[checks.labels[1]], "estimate"], own["estimate"])


@may_warn(ed.EarndynWarning)
def test_a_report_has_each_outcome(two_outcomes, tmp_path, no_drawing):
    ed.write_report(two_outcomes, tmp_path)
    (path,) = tmp_path.rglob("tables/*_hours_decomposition.csv")
    close(pd.read_csv(path)["b"], two_outcomes.for_outcome("hours").decomposition()["b"], 1e-5)
    assert list(tmp_path.rglob("*_hours_decomposition.png"))


@may_warn(ed.EarndynWarning)
def test_a_report_describes_the_data_alone_or_beside_results(
    panel, fit, groups, tmp_path, no_drawing
):
    description = ed.describe(panel)
    for name, results, descriptives in (
        ("alone", description, True),
        ("given", fit, description),
        ("groups", groups, True),
    ):
        ed.write_report(results, tmp_path / name, descriptives=descriptives)
        assert list((tmp_path / name).rglob("*variance_by_year.png"))
    with refuses("descriptives must be"):
        ed.write_report(fit, tmp_path, descriptives="yes")
