"""Finding a font for labels whose letters matplotlib's usual font lacks, such as Korean ones."""

import unicodedata
from contextlib import suppress
from functools import cache
from typing import Any

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from earndyn.support.errors import warn


@cache
def _letters_of(path: str) -> frozenset[str]:
    """Return the characters that a font file can draw, which are none if it cannot be read."""
    with suppress(OSError, RuntimeError, ValueError):
        if (font := FT2Font(path)).scalable:
            return frozenset(map(chr, font.get_charmap()))
    return frozenset()


def _lacking(text: Text) -> set[str]:
    """Return the characters of a text that none of its own fonts has."""
    letters = {mark for mark in text.get_text() if not mark.isascii() and mark.isprintable()}
    for family in text.get_fontfamily() if letters else ():
        properties = text.get_fontproperties().copy()
        properties.set_family(family)
        letters -= _letters_of(str(font_manager.findfont(properties)))
    return letters


def _preference(path: str) -> tuple[bool, bool, str]:
    """Return a sort key that puts regular sans-serif fonts first."""
    name = path.lower()
    is_styled = any(word in name for word in ("bold", "italic", "oblique", "light", "thin", "mono"))
    return is_styled, "sans" not in name and "gothic" not in name, name


@cache
def _family_with(letter: str) -> str | None:
    """Return the name of an installed font that has this character, or None if there is none."""
    # matplotlib's own list is kept on disk, and misses fonts that were installed since.
    for path in sorted(font_manager.findSystemFonts(), key=_preference):
        if letter in _letters_of(path) and "lastresort" not in path.lower():
            if all(font.fname != path for font in font_manager.fontManager.ttflist):
                font_manager.fontManager.addfont(path)
            return str(FT2Font(path).family_name)
    return None


def supply_letters(artist: Any) -> None:
    """Give each text of a figure or axes the further fonts that its characters need.

    A character that no installed font has becomes a box, and one warning says what to install.
    """
    absent: set[str] = set()
    for text in artist.findobj(Text):
        if not (letters := _lacking(text)):
            continue
        families = {letter: _family_with(letter) for letter in sorted(letters)}
        text.set_fontfamily(
            [*text.get_fontfamily(), *dict.fromkeys(filter(None, families.values()))]
        )
        boxes = {ord(letter): "\N{WHITE SQUARE}" for letter in letters if not families[letter]}
        text.set_text(text.get_text().translate(boxes))
        absent.update(map(chr, boxes))
    if absent:
        scripts = sorted({unicodedata.name(letter, "OTHER").split()[0] for letter in absent})
        warn(
            f"No installed font has some letters of the labels ({', '.join(scripts)}), so figures "
            "show boxes in their place. Install a font that has them, and earndyn will find it. "
            "Noto Sans CJK has Chinese, Japanese and Korean: to install it with no administrator, "
            "copy its file into the folder ~/.fonts."
        )
