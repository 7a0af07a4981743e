"""earndyn init: a first study file, from what a file's columns are called and what they hold."""

import json
import os
import re
import textwrap
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from earndyn.cli.guesses import OUTCOMES, Evidence, Guesses, named_like, unnamed_columns
from earndyn.cli.several_rows import guess_several_rows
from earndyn.cli.study import Settings
from earndyn.data.intake.codes import Codes
from earndyn.data.layouts.arrange import Layout
from earndyn.data.layouts.files import Files, files_of
from earndyn.data.layouts.wide import stubs_of
from earndyn.data.readers.opening import open_source
from earndyn.data.readers.source import ReadOptions, Source, Table
from earndyn.data.reading import read_panel
from earndyn.support.categories import EarndynWarning
from earndyn.support.disclosure import DisclosurePolicy
from earndyn.support.errors import EarndynError

_UNKNOWN = "NAME THE COLUMN"
_TEMPLATE = """\
# A study for `earndyn run`. The columns are guesses: check them. Paths are relative to this file.
version = 1

[data]
{data}
# missing = [9999999, -9]
# min_count = 10  # In a secure room: no file then rests on fewer people.
# year_shift = -1  # If earnings are those of the year before the survey.
{comments}

# [assign]  # New columns for the rules below. Here and in where, use your own columns.
# school = "person_max(educ)"

[sample]
{ages}# where = "male == 1"
# top_codes = "impute"
trim = 0.01

[first_stage]
formula = {formula}
by = "year"

[design]
{groups}# differences = 1

[models.rip]
preset = "rip"
weights = "count"
{initial}
# [models.lochner-shin]
# preset = "lochner-shin"
# degree = 1
# ma = 2

# [bootstrap]
# reps = 500
# seed = 1

[output]
directory = "results"
"""


def _toml(value: Any) -> str:
    """Return a string, number, list or dict written as a TOML value."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _comment(text: str) -> str:
    """Return the text as wrapped TOML comment lines, with control characters made spaces."""
    text = re.sub(r"[\x00-\x1f\x7f]", " ", text)
    return textwrap.fill(text, 98, initial_indent="# ", subsequent_indent="#   ")


def _relative_path(name: str, target: Path) -> str:
    """Return the path `name` relative to the study file `target`, or absolute if it must be."""
    name = os.path.expanduser(name)
    try:
        return Path(os.path.relpath(name, target.parent)).as_posix()
    except ValueError:  # They are on different drives.
        return Path(name).absolute().as_posix()


def _long_view(files: Files, first: Table, options: ReadOptions) -> tuple[Source, list[str]]:
    """Return the data with a row per person and year, and its column names, to test guesses on.

    `first` is the first file's table. A wide table, or one file a wave, is stacked into long form.
    For a register (Parquet files that each hold several years), the first file is enough.
    """
    names = [name for name in first.names if name]
    years = named_like("year", names)
    is_wave = not years or first.column(years[0]).nunique() == 1
    stubs = stubs_of(names) if not years or len(files.paths) > 1 else []
    if len(files.paths) > 1:  # Each file's names may carry its wave, as in a_earn.
        stubs += stubs_of([*names, *open_source(files.paths[1], options, hold=False).names])
    stubs = [stub for stub in dict.fromkeys(stubs) if not first.has(stub)]
    outcomes = [name for role in OUTCOMES for name in named_like(role, stubs + names)]
    year = years[0] if years else "year"
    layout = Layout((), year, next(iter(outcomes), names[0]), False, Codes(None).blank_named)
    if len(files.paths) > 1 and (is_wave or not files.are_parquet):
        try:
            source = layout.of_files(files, options)
        except EarndynError:  # Trying the draft will say why.
            source = first
    else:
        source = layout.of_table(first, files.name(files.paths[0]) if files.folder else "")
    if source is first:
        return first, names
    by_wave = [stub for stub in stubs if source.has(stub)]
    plain = [name for name in names if not set(stubs_of([name, name])) & set(by_wave)]
    return source, list(dict.fromkeys([*plain, *by_wave]))


def _guess_columns(files: Files, reading: Settings) -> tuple[Guesses, list[str]]:
    """Guess the role of each column, and return the guesses and the first file's column names.

    If the first line is data and not a header, numbered column names are added to `reading`.
    """
    options = ReadOptions(**reading)
    first = open_source(files.paths[0], options)
    comments = []
    if first.lacks_header and options.names is None:
        reading["names"] = unnamed_columns(len(first.names))
        comments.append("The first line is data, not a header, so the columns are numbered.")
        options = replace(options, names=reading["names"])
        first = open_source(files.paths[0], options)
    if not any(first.names) or not first.n_rows:
        raise EarndynError(f"{first.label} has no rows, or no named columns. Check the file.")
    source, names = _long_view(files, first, options)
    guesses = Evidence(source, names, "year" if source.is_from_names("year") else None).guesses
    guesses.warnings = guess_several_rows(source, names, guesses)
    guesses.comments[:0] = comments
    return guesses, [name for name in first.names if name]


def _trial_warnings(paths: Any, keywords: Settings) -> list[str]:
    """Try to read the panel with the guessed `keywords`, and return any warning or error texts."""
    if unknown := [role for role, name in keywords.items() if name == _UNKNOWN]:
        return [f"No column was found for {' or '.join(unknown)}. Name it in the study."]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EarndynWarning)
        try:
            read_panel(paths, **keywords)
        except EarndynError as error:
            return [f"With these guesses the data cannot be read yet. {error}"]
    return [
        DisclosurePolicy().message(item.message.args[0])
        for item in caught
        if isinstance(item.message, EarndynWarning)
    ]


def draft_study(reading: Settings, target: Path) -> tuple[str, list[str]]:
    """Return the text of a draft study file, and the warnings that its comments also hold.

    `reading` names the data file and how to read it. Paths are written relative to `target`, where
    the study file will be saved.
    """
    reading = dict(reading)
    given = reading.pop("file")
    guesses, names = _guess_columns(files_of(given), reading)
    roles: Settings = {"id": _UNKNOWN, **guesses.roles}
    if not roles.keys() & set(OUTCOMES):
        roles["earnings"] = _UNKNOWN
    warning_texts = guesses.warnings + _trial_warnings(given, reading | roles)
    is_list = isinstance(given, list)
    location = (
        [_relative_path(name, target) for name in given]
        if is_list
        else _relative_path(given, target)
    )
    lines = []
    for key, value in {"file": location, **reading, **roles}.items():
        others = guesses.alternatives.get(key, [])[:4]
        lines.append(f"{key} = {_toml(value)}")
        lines[-1] += f"  # or {', '.join(map(_toml, others))}" if others else ""
    comments = [
        *guesses.comments,
        *warning_texts,
        f"The file's columns: {', '.join(map(repr, names))}",
    ]
    has_ages = "age" in roles or "birth_year" in roles
    age = roles.get("age", "age")
    text = _TEMPLATE.format(
        data="\n".join(lines),
        comments="\n".join(map(_comment, comments)),
        initial='initial = "steady"  # With no ages, shocks began before the first wave.\n'
        if not has_ages
        else "",
        ages="ages = [20, 64]\n" if has_ages else "",
        formula=_toml(f"poly({age if age.isidentifier() else f'`{age}`'}, 2)" if has_ages else "1"),
        groups="# age_groups = [[30, 39], [40, 49], [50, 59]]\n" if has_ages else "",
    )
    return text, warning_texts
