"""A user's text as LaTeX, and the engine and font that the result needs."""

import re
import unicodedata

_ESCAPES = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    '"': "''",
    "\N{DAGGER}": r"$^\dagger$",
}
# LaTeX has no commands for the Greek letters that look like Latin ones.
_LIKE_LATIN = {
    "ALPHA": "A", "BETA": "B", "EPSILON": "E", "ZETA": "Z", "ETA": "H", "IOTA": "I", "KAPPA": "K",
    "MU": "M", "NU": "N", "OMICRON": "O", "RHO": "P", "TAU": "T", "CHI": "X",
}  # fmt: skip
_SIGNS = {
    "MINUS SIGN": "-", "NOT EQUAL TO": r"\neq", "GREATER-THAN OR EQUAL TO": r"\geq",
    "LESS-THAN OR EQUAL TO": r"\leq", "ALMOST EQUAL TO": r"\approx", "IDENTICAL TO": r"\equiv",
    "TILDE OPERATOR": r"\sim", "PLUS-MINUS SIGN": r"\pm", "MULTIPLICATION SIGN": r"\times",
    "DIVISION SIGN": r"\div", "MIDDLE DOT": r"\cdot", "DOT OPERATOR": r"\cdot",
    "INFINITY": r"\infty", "SQUARE ROOT": r"\surd", "N-ARY SUMMATION": r"\sum",
    "PARTIAL DIFFERENTIAL": r"\partial", "INCREMENT": r"\Delta", "ELEMENT OF": r"\in",
    "RIGHTWARDS ARROW": r"\rightarrow", "LEFTWARDS ARROW": r"\leftarrow", "PRIME": "{}'",
    "DAGGER": r"{}^\dagger", "MICRO SIGN": r"\mu", "GREEK SMALL LETTER OMICRON": "o",
    "GREEK SMALL LETTER FINAL SIGMA": r"\varsigma", "GREEK SMALL LETTER EPSILON": r"\varepsilon",
    "GREEK LUNATE EPSILON SYMBOL": r"\epsilon", "GREEK PHI SYMBOL": r"\phi",
}  # fmt: skip
# Three Greek letters together, or any with an accent, are a Greek word and not symbols.
_GREEK, _ACCENTED = "[\u0370-\u03ff]", "[\u0386-\u0390\u03ac-\u03b0\u03ca-\u03ce]"
_GREEK_WORD = re.compile(f"({_GREEK}{{3,}}|{_GREEK}*{_ACCENTED}{_GREEK}*)")
# pdfLaTeX's default fonts have these letters and marks, and these accents on any letter.
_IN_EVERY_FONT = set("ßøØæÆœŒłŁ¡¿§¶°£€¥¢©®™…•½¼¾ºª\u0131\u00a0\u2013\u2014\u2018\u2019\u201c\u201d")
_ACCENTS = set("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0326\u0327")
_IN_T1 = set("ąĄęĘįĮųŲðÐþÞđĐŋŊ«»„\u201a\u2039\u203a")
# By a word in the Unicode names of a script's characters: a free font that has the script.
_FONTS = {
    "HANGUL": "Noto Serif CJK KR",
    "HIRAGANA": "Noto Serif CJK JP",
    "KATAKANA": "Noto Serif CJK JP",
    "CJK": "Noto Serif CJK SC",
    "GREEK": "DejaVu Serif",
    "CYRILLIC": "DejaVu Serif",
    "LATIN": "DejaVu Serif",
}


def _as_mathematics(mark: str) -> str | None:
    """Return the mathematics that prints a symbol or a Greek letter, or None for anything else."""
    name = unicodedata.name(mark, "")
    if name in _SIGNS:
        return _SIGNS[name]
    if letter := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER ([A-Z]+)", name):
        if not "\u0391" <= mark <= "\u03c9":  # An archaic letter has no command.
            return None
        word = letter[2].replace("LAMDA", "LAMBDA")
        if letter[1] == "SMALL":
            return "\\" + word.lower()
        return rf"\mathrm{{{_LIKE_LATIN[word]}}}" if word in _LIKE_LATIN else "\\" + word.title()
    kind, _, code = unicodedata.decomposition(mark).partition(" ")
    if kind in ("<super>", "<sub>") and " " not in code and mark not in _IN_EVERY_FONT:
        plain = chr(int(code, 16))
        if shown := plain if plain.isascii() else _as_mathematics(plain):
            return f"{{}}{'^' if kind == '<super>' else '_'}{{{shown}}}"
    return None


def _with_symbols(text: str, escapes: dict[str, str]) -> str:
    """Replace symbols and lone Greek letters by LaTeX's commands, and apply `escapes`."""

    def replaced(mark: str) -> str:
        if mark.isascii() or mark in escapes:
            return escapes.get(mark, mark)
        mathematics = _as_mathematics(mark)
        return rf"\ensuremath{{{mathematics}}}" if mathematics else mark

    pieces = _GREEK_WORD.split(unicodedata.normalize("NFC", text))
    return "".join(p if i % 2 else "".join(map(replaced, p)) for i, p in enumerate(pieces))


def latex_escaped(text: str) -> str:
    """Return the text as LaTeX that prints it as written."""
    return _with_symbols(text, _ESCAPES)


def latex_mathematics(text: str) -> str:
    """Return a user's LaTeX mathematics with commands in place of any symbols that were typed."""
    return _with_symbols(text, {})


def _is_in_every_font(mark: str) -> bool:
    """Return whether pdfLaTeX prints this character with no further package."""
    letter, *accents = list(unicodedata.normalize("NFD", mark))
    is_plain = letter.isascii() and len(accents) <= 1 and _ACCENTS.issuperset(accents)
    return is_plain or mark in _IN_EVERY_FONT


def requirements(latex: str, packages: str) -> str:
    """Return the opening of a LaTeX file, which says what its document's preamble needs.

    `packages` are those that it always needs. Where pdfLaTeX cannot print the text, a second line
    stops that engine with the same advice, in place of an error for each character.
    """
    unusual = {mark for mark in set(latex) if not _is_in_every_font(mark)}
    preamble = rf"\usepackage{{{packages}}}"
    if unusual <= _IN_T1:
        return "% " + preamble + (r" \usepackage[T1]{fontenc}" if unusual else "")
    names = " ".join(unicodedata.name(mark, "") for mark in unusual - _IN_T1)
    font = next((font for script, font in _FONTS.items() if script in names), None)
    advice = f"the font {font} or another" if font else "a font"
    return (
        rf"% Compile with XeLaTeX or LuaLaTeX: {preamble} \usepackage{{fontspec}} "
        rf"\setmainfont{{{font or 'FONT'}}}"
        "\n"
        r"\ifdefined\Umathcode\else\errmessage{pdfLaTeX cannot print this text. Compile with "
        rf"XeLaTeX or LuaLaTeX, the package fontspec, and {advice} that has its letters}}\fi"
    )
