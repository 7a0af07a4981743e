"""Tables compile and figures draw with Greek, Cyrillic and East Asian labels."""

import re
import shutil
import subprocess
import warnings

import pytest
from matplotlib.text import Text

import earndyn as ed
from earndyn.reporting import fonts
from earndyn.support.latex import latex_escaped
from earndyn.support.text import aligned
from tests.helpers import panel_of, warns

SYMBOLS = "\u03c1 free, educ \u2260 12, \u03c3\xb2 of \u0394 log y, 25\u221234, Z\xfcrich"
GREEK, CYRILLIC, KOREAN = "Άνδρες", "Мужчины", "남성"


@pytest.fixture
def fit(raw):
    return ed.fit(panel_of(raw).residualize("educ"), ed.presets.rip(), diagnostics=False)


def compiled(latex, engine, folder):
    """Compile with the preamble that the file's first line asks for, and return the log."""
    if not shutil.which(engine):
        pytest.skip(f"needs {engine}")
    preamble = re.search(r"\\usepackage.*", latex)[0]
    preamble = re.sub(r"\\usepackage\{fontspec.*", "", preamble) if "pdf" in engine else preamble
    paper = f"\\documentclass{{article}}{preamble}\n\\begin{{document}}\n{latex}\\end{{document}}"
    (folder / "paper.tex").write_text(paper, "utf-8")
    command = [engine, "-halt-on-error", "-no-shell-escape", "paper.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, stdin=subprocess.DEVNULL)
    return run.returncode, (folder / "paper.log").read_text("utf-8", "replace").replace("\n", "")


def test_symbols_become_commands_and_words_stay():
    assert latex_escaped("\u03c1 \u2260 1") == r"\ensuremath{\rho} \ensuremath{\neq} 1"
    assert latex_escaped(f"{GREEK} 5%") == GREEK + r" 5\%"


@pytest.mark.parametrize("label", [SYMBOLS, "\xde\xf3r \u0105"])
def test_symbols_and_latin_letters_compile_with_pdflatex(fit, label, tmp_path):
    latex = ed.table({label: fit}, caption=label, notes=f"{label} $\u03b2$").to_latex()
    assert "XeLaTeX" not in latex and compiled(latex, "pdflatex", tmp_path)[0] == 0


@pytest.mark.parametrize("label", [GREEK, CYRILLIC, KOREAN])
def test_other_scripts_name_their_engine_and_font(fit, label, tmp_path):
    latex = ed.table({label: fit}, caption=label).to_latex()
    font = "Noto Serif CJK KR" if label == KOREAN else "DejaVu Serif"
    assert latex.startswith("% Compile with XeLaTeX") and f"setmainfont{{{font}}}" in latex
    status, log = compiled(latex, "pdflatex", tmp_path)
    assert status and "Compile with XeLaTeX or LuaLaTeX" in log
    if not shutil.which("fc-list") or not subprocess.check_output(["fc-list", font]):
        pytest.skip(f"needs the font {font}")
    status, log = compiled(latex, "xelatex", tmp_path)
    assert status == 0 and "Missing character" not in log


def test_greek_and_cyrillic_labels_are_drawn(fit, tmp_path):
    with warnings.catch_warnings(action="error", category=UserWarning):
        ed.figure({GREEK: fit, CYRILLIC: fit}, "shares").savefig(tmp_path / "a.pdf")


def test_an_installed_font_is_found(fit, tmp_path):
    if not fonts._family_with(KOREAN[0]):
        pytest.skip("needs a Korean font")
    with warnings.catch_warnings(action="error", category=UserWarning):
        figure = ed.figure({KOREAN: fit, "b": fit}, "shares")
        figure.savefig(tmp_path / "a.png")
    assert any(KOREAN in text.get_text() for text in figure.findobj(Text))


def test_with_no_such_font_one_warning_says_what_to_install(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(fonts, "_family_with", lambda letter: None)
    with warns(ed.EarndynWarning, "HANGUL.*Noto Sans CJK") as caught:
        ed.figure({KOREAN: fit, "b": fit}, "shares").savefig(tmp_path / "a.png")
    assert len([each for each in caught if issubclass(each.category, UserWarning)]) == 1


def test_wide_characters_line_up_on_a_screen():
    assert aligned([[KOREAN, "1"], ["women", "2"]]) == [f"{KOREAN}   1", "women  2"]
