"""Finding the columns that hold one variable, wave by wave: earn1980, w1_earn, a_earn.

A wave is one round of the panel. A stub is the name of such a column without its wave: earn.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache

from earndyn.data.readers.source import plain_name
from earndyn.support.errors import EarndynError

TEMPLATE = "{wave}"
_GAP = "[_.-]"
_NUMBER = r"\d{4}|\d{1,2}"
_MARKER = f"(?:(?:w|wave|r|round|t|y|yr|year){_GAP}?)?"
_FEWEST_LETTERS = 3  # Two could be husband and wife.
# The one group in each of these captures a wave, and what is left of the name is its stub.
_WAVE_PARTS = [
    re.compile(pattern)
    for pattern in (
        rf"{_GAP}{_MARKER}({_NUMBER})$",
        rf"({_NUMBER})$",
        rf"^{_MARKER}({_NUMBER}){_GAP}?",
        rf"{_GAP}?({_NUMBER})(?={_GAP})",
        rf"^(b?[a-z]){_GAP}",
        rf"{_GAP}([a-z])$",
    )
]
# Words that surveys add to a variable's name when they change how it is edited or top-coded.
_EDITION = re.compile(rf"{_GAP}(trunc(ated)?|rev(ised)?|topcoded|corrected|edited)(?={_GAP}|$)")


def wave_key(wave: object) -> int | str:
    """Return a wave's canonical form, so that 01, 1 and 1.0 are one wave, and so are A and a."""
    word = plain_name(wave)
    return int(word.partition(".")[0]) if re.fullmatch(r"-?[0-9]{1,18}(\.0*)?", word) else word


def _is_run(letters: Collection[str], fewest: int) -> bool:
    """Return whether there are enough letters, and they follow one another with few gaps."""
    return len(letters) >= fewest and ord(max(letters)) - ord(min(letters)) < 2 * len(letters)


def two_letter_waves(words: Collection[str]) -> list[str]:
    """Return the words of two letters that count waves, as ba, bb and bc do and hh does not."""
    pairs = [word for word in words if re.fullmatch("[ab][a-z]", word)]
    # One alone is a wave only beside its neighbour: the SOEP's z, or the first wave of the UKHLS.
    neighbours = {"ba": "z", "aa": "z", "br": "a"}
    return [
        pair
        for pair in pairs
        if _is_run([other[1] for other in pairs if other[0] == pair[0]], 2)
        or neighbours.get(pair) in words
    ]


def letter_periods(waves: Collection[str]) -> dict[str, int] | None:
    """Number waves that are one or two letters from 1, or return None if their order is not plain.

    In the SOEP, ba and bb follow z. In the UKHLS, the BHPS's waves ba to br come before a.
    """
    periods = {wave: ord(wave) - ord("a") + 1 for wave in waves if len(wave) == 1}
    pairs = sorted(two_letter_waves(waves))
    if len(periods) + len(pairs) < len(set(waves)):
        return None
    if not pairs:
        return periods
    later = {p: 26 * (ord(p[0]) - ord(pairs[0][0])) + ord(p[1]) - ord("a") + 1 for p in pairs}
    if "z" in periods or not periods:
        return periods | {pair: period + 26 * bool(periods) for pair, period in later.items()}
    if max(periods) <= "r" and "ba" <= pairs[0] <= pairs[-1] <= "br":
        return later | {wave: period + later[pairs[-1]] for wave, period in periods.items()}
    return None


def _patterns(stub: str, names: Iterable[str], known: Collection[str] | None) -> list[str]:
    """Return regular expressions that find a variable's columns in a wide table, surest first.

    `stub` is the name without the wave, such as earn for earn80 and earn81. The one group in each
    expression captures the wave. Besides single letters, the words that count as waves are those
    that are `known`, or else any run of two letters among the plain `names`.
    """
    if TEMPLATE in stub:
        before, _, after = map(re.escape, stub.partition(TEMPLATE))
        return [rf"{before}(\d{{1,4}}){after}", f"{before}([a-z]{{1,2}}){after}"]
    stub = stub.strip("_.-")
    whole = re.escape(stub)
    infixes = [
        f"{re.escape(stub[: gap.start()])}{_GAP}?{_MARKER}({_NUMBER}){_GAP}"
        + re.escape(stub[gap.end() :])
        for gap in re.finditer(_GAP, stub)
    ]
    lettered = []
    for before, after in (("", _GAP + whole), (whole + _GAP, "")):
        matches = (re.fullmatch(f"{before}([a-z]{{1,2}}){after}", name) for name in names)
        words = two_letter_waves({m[1] for m in matches if m}) if known is None else known
        choices = "".join(f"|{re.escape(word)}" for word in words if not word.isdecimal())
        lettered.append(f"{before}([a-z]{choices}){after}")
    return [
        f"{whole}{_GAP}?({_NUMBER})",
        f"{whole}{_GAP}?{_MARKER}({_NUMBER})",
        f"{_MARKER}({_NUMBER}){_GAP}?{whole}",
        *infixes,
        *lettered,
        f"([a-z]{{2}}){_GAP}{whole}",
    ]


@lru_cache(maxsize=64)
def _plain_names(names: tuple[str, ...]) -> list[str]:
    """Return the plain names of a table's columns, of which a survey may have thousands."""
    return list(map(plain_name, names))


def wave_columns(
    names: Sequence[str], stub: str, known: Collection[str] | None = None
) -> dict[str, str]:
    """Return a variable's column names in a wide table, keyed by wave as written, in order.

    `stub` is the name without the wave, such as earn for earn80 and earn81. The surest naming
    pattern that matches more than one name is used. `known` lists the waves, if they are known.
    """
    word = max(re.split(f"{_GAP}|{re.escape(TEMPLATE)}", plain_name(stub)), key=len)
    plain = {name: text for name, text in zip(names, _plain_names(tuple(names))) if word in text}
    best: dict[str, str] = {}
    for pattern in _patterns(plain_name(stub), plain.values(), known) if plain else ():
        by_wave: dict[int | str, tuple[str, str]] = {}
        for name, text in plain.items():
            if match := re.fullmatch(pattern, text):
                if (key := wave_key(match[1])) in by_wave:
                    raise EarndynError(
                        f"Both {by_wave[key][1]!r} and {name!r} hold {stub!r} for {match[1]}. "
                        "Drop one, or show where the wave stands in the column names, as in "
                        f"'earn_{TEMPLATE}'."
                    )
                by_wave[key] = match[1], name
        if len(by_wave) > len(best):
            best = dict(by_wave[key] for key in sorted(by_wave))
        if len(best) > 1:
            break
    return best


def is_wide(waves: Collection[str], is_stated: bool) -> bool:
    """Return whether a table is wide, with a column for each wave, such as earn80 and earn81.

    `waves` are those that some column names seem to hold, and it takes two or more. Letters count
    only if there is a run of them, or if the user has said so with `waves=` or a template.
    """
    if len(waves) < 2 or is_stated or any(wave.isdecimal() for wave in waves):
        return len(waves) > 1
    letters = [wave for wave in waves if len(wave) == 1]
    if pairs := two_letter_waves(waves):
        return len(letters) + len(pairs) == len(waves) >= _FEWEST_LETTERS
    return len(letters) == len(waves) and _is_run(letters, _FEWEST_LETTERS)


def readings_of(name: str) -> list[tuple[str, str]]:
    """Return each way to read a column's name as a stub and a wave, the likeliest first."""
    text = plain_name(name)
    matches = filter(None, (pattern.search(text) for pattern in _WAVE_PARTS))
    return [(text[: match.start()] + text[match.end() :], match[1]) for match in matches]


def stubs_of(names: Sequence[str]) -> list[str]:
    """Return the stubs that several column names share, such as earn for earn80 and earn81."""
    counts = Counter(stub for name in names for stub, _ in readings_of(name)[:1] if stub)
    return [stub for stub, count in counts.items() if count > 1]


def other_editions(names: Sequence[str], stub: str, waves: Collection[str]) -> dict[str, str]:
    """Return, by wave, the columns that hold another edition of a variable in the waves it lacks.

    The NLSY's Q13-5 became Q13-5_TRUNC_REVISED and then Q13-5_TRUNC. The stub has columns for
    `waves`. A wave with two other editions is left out, since either could be meant.
    """
    base = _EDITION.sub("", plain_name(stub))
    taken, kinds = set(map(wave_key, waves)), {wave.isdecimal() for wave in waves}
    editions: dict[str, set[str]] = {}
    for name, text in zip(names, _plain_names(tuple(names))):
        for other, wave in readings_of(name) if base in text else ():
            is_edition = other != plain_name(stub) and _EDITION.sub("", other) == base
            if is_edition and wave.isdecimal() in kinds and wave_key(wave) not in taken:
                editions.setdefault(wave, set()).add(name)
    return {wave: columns.pop() for wave, columns in editions.items() if len(columns) == 1}
