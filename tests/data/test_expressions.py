"""What the user wrote is what is used: conditions and formulas against plain NumPy."""

import warnings

import numpy as np
import pandas as pd
import pytest

import earndyn as ed
from tests.helpers import close, may_warn, panel_of, refuses, warns


@pytest.fixture
def frame(small):
    return small.assign(
        sex=(small["id"] % 2).astype(str),
        land=np.array(["north", "south", "None"])[small["id"] % 3],
        x=np.random.default_rng(1).random(len(small)) + 0.5,
        **{"educ.yrs": small["educ"], "class": small["id"] % 4, "\u00b5": small["id"] % 5},
    )


def is_regression_on(frame, formula, *columns, intercept=True):
    regressors = np.column_stack([*[np.ones(len(frame))] * intercept, *columns]).astype(float)
    regressors /= np.abs(regressors).max(axis=0).clip(1e-9)
    y = np.log(frame["earn"].to_numpy())
    expected = y - regressors @ np.linalg.lstsq(regressors, y, rcond=1e-10)[0]
    close(panel_of(frame).residualize(formula, by=None).to_frame()["residual"], expected, 0, 1e-7)


def dummies(column, times=1):
    return pd.get_dummies(column).to_numpy() * np.reshape(np.asarray(times), (-1, 1))


FORMULAS = {
    "age + age*age": lambda f: (f.age, f.age**2),
    "age*age*age": lambda f: (f.age, f.age**2, f.age**3),
    "age:age": lambda f: (f.age**2,),
    "log(age) * log(age)": lambda f: (np.log(f.age), np.log(f.age) ** 2),
    "(age + educ) * age": lambda f: (f.age, f.educ, f.age**2, f.age * f.educ),
    "(age + educ + x)**2": lambda f: (
        f.age,
        f.educ,
        f.x,
        f.age * f.educ,
        f.age * f.x,
        f.educ * f.x,
    ),
    "age * educ - educ:age": lambda f: (f.age, f.educ),
    "land * land": lambda f: (dummies(f.land),),
    "C(sex) / age": lambda f: (dummies(f.sex), dummies(f.sex, f.age)),
    "I(age^2 - 1)": lambda f: (f.age**2,),
    "{age / 10} + 2:educ": lambda f: (f.age, f.educ),
    "I((educ > 10) + (educ > 12))": lambda f: ((f.educ > 10) * 1 + (f.educ > 12),),
    "I((educ > 10) - (age > 35))": lambda f: ((f.educ > 10) * 1 - (f.age > 35),),
    "I(educ > 10 & age > 35)": lambda f: ((f.educ > 10) & (f.age > 35),),
    "I(10 < educ < 14) + I(educ %in% c(8, 18))": lambda f: (
        f.educ.between(11, 13),
        f.educ.isin([8, 18]),
    ),
    "I(sex == '1') + I(land == 'None')": lambda f: (f.sex == "1", f.land == "None"),
    "I(center(age) * center(age))": lambda f: ((f.age - f.age.mean()) ** 2,),
    "center(age):center(age)": lambda f: ((f.age - f.age.mean()) ** 2,),
    "abs(center(age))": lambda f: ((f.age - f.age.mean()).abs(),),
    "maximum(-center(age), 0)": lambda f: ((f.age.mean() - f.age).clip(lower=0),),
    "I(center(age) > 0 & center(x) > 0)": lambda f: ((f.age > f.age.mean()) & (f.x > f.x.mean()),),
    "I(center(age) > 5 | educ > 16 | x > 1.4)": lambda f: (
        (f.age > f.age.mean() + 5) | (f.educ > 16) | (f.x > 1.4),
    ),
    "I((scale(educ) > 0) + (scale(educ) > 1))": lambda f: (
        (f.educ > f.educ.mean()) * 1 + (f.educ > f.educ.mean() + f.educ.std()),
    ),
    "np.maximum(age - 35, 0) + poly(log(x), 2, raw=TRUE)": lambda f: (
        np.maximum(f.age - 35, 0),
        np.log(f.x),
        np.log(f.x) ** 2,
    ),
    "C(sex, levels=[1, 0])": lambda f: (dummies(f.sex),),
    "~ factor(educ.yrs)": lambda f: (dummies(f.educ),),
    "C(class) + I(\u00b5**2)": lambda f: (dummies(f["class"]), f["\u00b5"] ** 2),
    "i.educ c.age##c.age": lambda f: (dummies(f.educ), f.age, f.age**2),
    "c.age#c.age + 12.educ": lambda f: (f.age**2, f.educ == 12),
    "ib12.educ + sex#c.x": lambda f: (dummies(f.educ), dummies(f.sex, f.x)),
    "sex##land": lambda f: (dummies(f.sex + f.land),),
    "age  # as reported\n+ educ # in years": lambda f: (f.age, f.educ),
}


@pytest.mark.parametrize("formula", FORMULAS)
def test_every_term_is_used_as_written(frame, formula):
    is_regression_on(frame, formula, *FORMULAS[formula](frame))


@may_warn("leaves year means")
@pytest.mark.parametrize("formula", ["age - 1", "0 + age", "-1 + age"])
def test_the_intercept_can_go(frame, formula):
    is_regression_on(frame, formula, frame.age, intercept=False)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("log(age)**2", r"Write I\(log\(age\)\*\*2\)"),
        ("educ + (age)^2", r"Write I\(\(age\)\*\*2\)"),
        ("`educ.yrs`**3", r"Write I\(`educ.yrs`\*\*3\)"),
        ("(age - 40)**2", r"I\(age - 40\)"),
        ("educ * (age - 1)", r"I\(age - 40\)"),
        ("age / 10", r"I\(age / 10\)"),
        ("age - educ", "takes out a term that is not there"),
        ("educ > 12", r"comparisons go inside I\("),
        ("poly(age, 2) * poly(age, 2)", "multiplied by itself"),
        ("C(educ, levels=[10, 12])", "levels of educ leave out 8, 9, 11"),
        ("I(land == 1)", "land is text, and 1 is a number"),
        ("I(educ == 'high')", "'high' is text, and educ is a number"),
        ("L.earn", "lags and differences"),
        ("educ # sex", "a comment or an interaction"),
        ("poly(age, 10**9)", "first-stage terms"),
        ("0", "has no terms"),
        ("0 + I(0 * age)", "no terms that vary"),
        ("(age + educ > 12)", "is not closed"),
        ("i.(educ land)", "prefix before each name"),
        ("maximum(center(age))", "is not allowed"),
        ("exp(1000 * center(age))", "not finite in some rows"),
    ],
)
def test_what_could_be_misread_is_refused(frame, formula, message):
    with refuses(message):
        panel_of(frame).residualize(formula)


def test_doubtful_terms_are_warned_of(frame):
    with warns(ed.DataWarning):
        panel_of(frame).residualize("age/educ")
    with warns(ed.DataWarning, "No row has the text 'nord'"):
        panel_of(frame).residualize("educ + I(land == 'nord')")


def test_formulaics_warnings_are_shown(frame, monkeypatch):
    import formulaic

    def noisy(*arguments, real=formulaic.model_matrix, **options):
        warnings.warn("from formulaic", UserWarning, stacklevel=1)
        return real(*arguments, **options)

    monkeypatch.setattr(formulaic, "model_matrix", noisy)
    with pytest.warns(UserWarning, match="from formulaic"):
        panel_of(frame).residualize("educ")


def test_a_column_that_looks_prefixed_is_itself(frame):
    is_regression_on(frame.assign(**{"i.educ": frame.x}), "i.educ", frame.x)


def test_coefficients_keep_the_users_words(frame):
    stage = panel_of(frame).residualize("educ.yrs + age*age + C(sex)").first_stage
    assert list(stage.coefficients) == [
        "Intercept",
        "educ.yrs",
        "age",
        "I(age ** 2)",
        "C(sex)[T.1.0]",
    ]


CONDITIONS = {
    "sex == 1  # men\nand educ >= 16 # graduates": lambda f: (f.sex == "1") & (f.educ >= 16),
    "# first\nland != '#north' & educ > 9": lambda f: f.educ > 9,
    "sex == '1'": lambda f: f.sex == "1",
    "educ.yrs > 10 | class == 0": lambda f: (f.educ > 10) | (f["class"] == 0),
    "educ.yrs.isin([8, 9])": lambda f: f.educ < 10,
    "inlist(educ, 8, 9) | inrange(age, 30, 32)": lambda f: (f.educ < 10) | f.age.between(30, 32),
    "educ %in% c(8, 9) && !is.na(x)": lambda f: f.educ < 10,
    "gap < . & !missing(x, age)": lambda f: f.gap.notna(),
    "gap == .": lambda f: f.gap.isna(),
    "age^2 > 1000 AND id %% 2 == 0": lambda f: (f.age > 31) & (f.id % 2 == 0),
    "single == 0.1": lambda f: f.id % 2 == 1,
    "occ == '011'": lambda f: f.id % 2 == 1,
    "word != ''": lambda f: f.id % 2 == 1,
    "inrange(educ, 12, .) & mod(id, 2) == 1": lambda f: (f.educ >= 12) & (f.id % 2 == 1),
    "spaced == 'a b'": lambda f: f.id > 0,
    "hired >= 1990": lambda f: f.id % 2 == 1,
    "year - hired == 10": lambda f: f.year == 1999 + f.id % 2,
}


@pytest.mark.parametrize("where", CONDITIONS)
@may_warn(ed.DataWarning)
def test_conditions_in_other_dialects(frame, where):
    odd = frame.id % 2 == 1
    frame = frame.assign(
        gap=frame.x.where(frame.x > 1),
        single=np.where(odd, 0.1, 0.2).astype("float32"),
        word=np.where(odd, "a", ""),
        spaced=np.where(odd, "a b\0", "a\u00a0b"),
        occ=np.where(odd, "011", "11"),
        hired=np.where(odd, "1990-01-31", "1989-12-01"),
    )
    found = panel_of(frame).select(where=where).to_frame()
    close(found[["id", "year"]], frame.loc[CONDITIONS[where](frame), ["id", "year"]])


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("blank == 'a'", "'blank' is empty"),
        ("educ#1 > 3", "would start a comment"),
        ("years held > 3", "backticks"),
        ("land == \u201cnorth\u201d", "straight quotes"),
        ("educ == 12 | 16", "16 alone is the same in every row"),
        ("year >= 1998-06-30", "would be arithmetic"),
        ("land > '01/01/1999'", "do not sort"),
        ("rank >= 'south'", "has an order of its own"),
        ("sex = 1", "== for equality"),
        ("educ in age", "needs a list of values"),
        ("educ is 12", "'is' is not allowed"),
        ("where(educ > 12) > 0", r"where\(condition, x, otherwise\)"),
        pytest.param("age + " * 200 + "1 > 0", "nested too deeply", id="deep"),
        pytest.param(f"age in {[1] * 10_001}", "too long", id="long"),
    ],
)
def test_conditions_name_their_fault(frame, where, message):
    with refuses(message):
        rank = pd.Categorical(frame.land, ["south", "north", "None"], ordered=True)
        panel_of(frame.assign(blank=np.nan, rank=rank)).select(where=where)


def random_number(random, frame, depth):
    """Text, and its value by NumPy."""
    kind = random.integers(6 if depth else 2)
    if kind == 0:
        value = int(random.integers(1, 40))
        return str(value), np.full(len(frame), float(value))
    if kind == 1:
        name = random.choice(["age", "educ", "x", "educ.yrs", "class"])
        return str(name), frame[name].to_numpy(float)
    if kind == 2:
        text, value = random_truth(random, frame, depth - 1)
        return f"({text})", value.astype(float)
    (a, left), (b, right) = (random_number(random, frame, depth - 1) for _ in range(2))
    options = [
        (f"({a} + {b})", left + right),
        (f"({a} - {b})", left - right),
        (f"({a} * {b})", left * right),
        (f"({a}^2)", left**2),
        (f"abs({a})", np.abs(left)),
        (f"log(1 + abs({a}))", np.log(1 + np.abs(left))),
        (f"maximum({a}, {b})", np.maximum(left, right)),
    ]
    return options[random.integers(len(options))]


def random_truth(random, frame, depth):
    if depth and random.random() < 0.5:
        (a, left), (b, right) = (random_truth(random, frame, depth - 1) for _ in range(2))
        options = [
            (f"({a} & {b})", left & right),
            (f"({a} and {b})", left & right),
            (f"({a} || {b})", left | right),
            (f"(!({a}))", ~left),
        ]
    else:
        (a, left), (b, right) = (random_number(random, frame, depth) for _ in range(2))
        options = [
            (f"{a} < {b}", left < right),
            (f"{a} >= {b}", left >= right),
            (f"{a} != {b}", left != right),
            (f"{a} in [12, 30]", np.isin(left, [12, 30])),
            ("land == 'north'", (frame.land == "north").to_numpy()),
        ]
    return options[random.integers(len(options))]


def test_random_conditions_agree_with_numpy(frame):
    random = np.random.default_rng(0)
    panel = panel_of(frame)
    for _ in range(150):
        text, truth = random_truth(random, frame, 3)
        if not truth.any():
            text, truth = f"not ({text})", ~truth
        assert panel.select(where=text).n_observations == truth.sum(), text


def test_random_formulas_agree_with_numpy(frame):
    random = np.random.default_rng(0)
    for _ in range(40):
        texts, columns = ["age"], [frame.age]
        for _ in range(random.integers(1, 4)):
            (a, left), (b, right) = (random_number(random, frame, 1) for _ in range(2))
            text, added = [
                (f"I({a})", [left]),
                (f"I({a}):I({b})", [left * right]),
                (f"I({a}) * I({b})", [left, right, left * right]),
                (f"C(sex) * I({a})", [dummies(frame.sex), dummies(frame.sex, left)]),
                (f"center(x + {a})", [frame.x + left]),
            ][random.integers(5)]
            texts.append(text)
            columns += added
        is_regression_on(frame, " + ".join(texts), *columns)
