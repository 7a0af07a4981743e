import json

import numpy as np
import pytest

import earndyn as ed
from tests.helpers import FLAGS, close, may_warn, panel_of, warns

FORMULA = "C(educ) + age + I(age**2) + tenure"


def least_squares(frame):
    """Coefficients and residuals, by NumPy."""
    columns = [1 + 0 * frame["age"], frame["educ"] == 12, frame["educ"] == 16]
    matrix = np.column_stack([*columns, frame["age"], frame["age"] ** 2, frame["tenure"]]) * 1.0
    root, logs = np.sqrt(frame["w"].to_numpy()), np.log(frame["earn"])
    coefficients = np.linalg.lstsq(matrix * root[:, None], logs * root)[0]
    return coefficients, logs - matrix @ coefficients


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("by", ["year", "pooled"])
def test_it_matches_weighted_least_squares(raw, tmp_path, streamed, by):
    panel = panel_of(raw, weight="w")
    if streamed:
        for part, own in raw.groupby(raw["id"] % 2):
            own.to_parquet(tmp_path / f"{part}.parquet")
        panel = ed.read_panel(tmp_path, id="id", age="age", earnings="earn", weight="w")
    # A rule that follows the regression changes neither it nor the people in it.
    stage = panel.residualize(FORMULA, by=by).trim(0.02).first_stage
    year = raw[raw["year"] == 1994]
    coefficients, residuals = least_squares(year if by == "year" else raw)
    close(stage.coefficients.loc[1994 if by == "year" else "pooled"], coefficients, 1e-6)
    logs = np.log(year["earn"])
    total = np.average((logs - np.average(logs, weights=year["w"])) ** 2, weights=year["w"])
    left = np.average(residuals[year.index] ** 2, weights=year["w"])
    close(stage.by_year.loc[1994], [len(year), 6, 1 - left / total, left], 1e-7)


def test_terms_that_add_nothing_are_blank(raw):
    frame = raw[(raw["year"] != 1992) | (raw["educ"] != 16)].rename(columns={"educ": "in school"})
    stage = panel_of(frame).residualize("C(`in school`) + age + I(2 * age)").first_stage
    blank = stage.coefficients.isna()
    assert "in school" in blank.columns[2]
    assert blank.iloc[:, -1].all()
    assert blank.index[blank.iloc[:, 2]].tolist() == [1992]
    assert stage.by_year["terms"].to_dict() == dict.fromkeys(blank.index, 4) | {1992: 3}


@may_warn(ed.DataWarning)
def test_without_a_formula_it_is_the_year_means(raw):
    stage = panel_of(raw).first_stage
    close(stage.coefficients["Intercept"], np.log(raw["earn"]).groupby(raw["year"]).mean())
    close(stage.by_year["r_squared"], np.zeros(len(stage.by_year)), 0, 1e-9)
    assert ed.Panel(raw, id="id", residual="tenure").first_stage is None


def test_describe_shows_it(raw, cli):
    raw.to_csv("raw.csv", index=False)
    assert "First-stage coefficients" in cli("describe", "raw.csv", *FLAGS, "--formula", "educ")[1]
    tables = json.loads(cli("describe", "raw.csv", *FLAGS, "--formula", "educ", "--json")[1])
    close(np.mean([row["educ"] for row in tables["first_stage_coefficients"]]), 0.08, 0.15)


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("changes", [False, True])
def test_year_means_that_a_pooled_stage_leaves_are_warned_of(raw, tmp_path, streamed, changes):
    prices = {year: 1.06 ** (year - 1990) * (1 + 0.2 * (year > 1993)) for year in raw["year"]}
    raw["earn"] *= raw["year"].map(prices)
    raw = raw[raw["year"] < 1997]
    panel = panel_of(raw, weight="w")
    if streamed:
        for part, own in raw.groupby(raw["id"] % 2):
            own.to_parquet(tmp_path / f"{part}.parquet")
        panel = ed.read_panel(tmp_path, id="id", age="age", earnings="earn", weight="w")
    nominal, real = (p.changes() if changes else p for p in (panel, panel.deflate(prices)))
    rows = raw.assign(y=np.log(raw["earn"]))
    if changes:
        steps = rows.groupby("id")[["y", "year"]].diff()
        rows = rows.assign(y=steps["y"])[steps["year"] == 1]
    rows["y"] -= np.polyval(
        np.polyfit(rows["educ"], rows["y"], 1, w=rows["w"] ** 0.5), rows["educ"]
    )
    sums = rows.assign(y=rows["w"] * rows["y"]).groupby("year")[["y", "w"]].sum()
    share = (sums["y"] ** 2 / sums["w"]).sum() / (rows["w"] * rows["y"] ** 2).sum()
    with warns(ed.DataWarning, rf'make up {share:.0%} .*C\(year\).*by="year".*deflate'):
        pooled = nominal.residualize("educ", by="pooled")
        assert len(pooled.warnings) == 1
    assert pooled.residualize("1").warnings == ()
    assert nominal.residualize("educ + C(year)", by="pooled").warnings == ()
    assert real.residualize("educ", by="pooled").warnings == ()


@may_warn(ed.DataWarning)
def test_real_earnings_leave_no_year_means_that_matter(shared):
    panel = ed.read_panel(shared / "data/nlsy79.csv", id="person", age="age", earnings="labinc")
    formula = "educ + poly(age, 2)"
    assert panel.residualize(formula, by="pooled").warnings == panel.residualize(formula).warnings
