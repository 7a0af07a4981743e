"""The layout of a table whose variables may be defined by wave, and the waves that it loses."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from functools import partial

from earndyn.data.intake.columns import Roles
from earndyn.data.intake.schema import Schema
from earndyn.data.layouts.arrange import Layout
from earndyn.data.layouts.stack import Piece, Stack
from earndyn.data.layouts.wide import (
    TEMPLATE,
    readings_of,
    two_letter_waves,
    wave_columns,
    wave_key,
)
from earndyn.data.readers.cells import cell_text
from earndyn.data.readers.source import Table, plain_name
from earndyn.data.shaping.arithmetic import expression_in, parts_of
from earndyn.data.shaping.definitions import Definition, Definitions
from earndyn.support.errors import listing
from earndyn.support.limits import MAX_WAVES
from earndyn.support.messages import DataMessage

Key = int | str
_ALIKE = 0.8  # Two stubs that share this much of their letters may name one variable.


@dataclass(frozen=True, eq=False)
class SurveyLayout(Layout):
    """A layout that knows all that the user has said of the columns, for one of the `outcomes`."""

    schema: Schema
    definitions: Definitions
    outcomes: Sequence[Roles]

    def columns_by_wave(self, table: Table, stub: str) -> dict[str, str]:
        """Return a stub's columns by wave. `waves=` says whether those of two letters are meant."""
        waves = self.schema.timing.waves
        if table.has(stub):
            return {}
        if isinstance(waves, dict):
            return wave_columns(table.names, stub, [str(wave_key(wave)) for wave in waves])
        short = wave_columns(table.names, stub, ()) if isinstance(waves, list) else {}
        is_listed = isinstance(waves, list) and len(short) == len(waves)
        return short if is_listed else wave_columns(table.names, stub)

    def _has(self, table: Table, name: str) -> bool:
        """Return whether a table has a column of this name, or columns of this stub."""
        return table.has(name) or bool(self.columns_by_wave(table, name))

    def _parts(self, table: Table, text: str, may_be_defined: bool) -> list[str]:
        """Return the names or stubs that a text reads: just itself, unless it is an expression."""

        def has(name: str) -> bool:
            """Return whether a text may use this name."""
            is_defined = may_be_defined and plain_name(name) in self.definitions
            return is_defined or self._has(table, name)

        keyword = next(
            (r for r, given in vars(self.schema.roles).items() if given == text), "columns"
        )
        return parts_of(text, expression_in(text, has, self.schema, keyword))

    def _makeup(self, table: Table, variable: str) -> tuple[list[str], list[Definition]]:
        """Return the names or stubs that make up a variable, and any definitions by year."""
        stubs, by_year = [], []
        for part in self._parts(table, variable, may_be_defined=True):
            if (definition := self.definitions.get(plain_name(part))) is None:
                stubs.append(part)
            elif definition.years:
                by_year.append(definition)
            else:
                stubs += [s for text in definition.texts for s in self._parts(table, text, False)]
        return stubs, by_year

    def _label(self, definition: Definition, year: int) -> str:
        """Return the wave that one of a definition's keys stands for, as `waves=` calls it."""
        waves = self.schema.timing.waves
        if not isinstance(waves, dict):
            return str(year)
        keys = set(definition.years)
        if len(keys & set(map(wave_key, waves))) > len(keys & set(waves.values())):
            return str(year)
        return next((str(wave_key(wave)) for wave in waves if waves[wave] == year), str(year))

    def _stated(self, table: Table, definition: Definition) -> dict[str, str]:
        """Return a definition's texts by wave, for the waves whose columns the table has."""
        return {
            self._label(definition, year): text
            for year, text in sorted(zip(definition.years, definition.texts))
            if all(map(partial(self._has, table), self._parts(table, text, False)))
        }

    def outcome_stubs(self, table: Table) -> list[str]:
        return self._makeup(table, self.outcome)[0]

    def stated_waves(self, table: Table, in_name: str) -> list[str]:
        waves: list[str] = []
        for definition in self._makeup(table, self.outcome)[1]:
            texts = self._stated(table, definition)
            if not texts:  # The error for the first column will say what is wrong.
                for part in self._parts(table, definition.texts[0], False):
                    table.require(part)
            # One file a wave may use a name in several years, and so seem to hold them all.
            is_wide = len(set(texts.values())) == len(definition.years)
            own = [wave for wave in texts if wave_key(wave) == wave_key(in_name)]
            waves += own if own and not is_wide else texts
        return waves

    def _waves_of(self, table: Table, variable: str) -> set[Key]:
        """Return the waves for which a wide table has columns of a variable."""
        stubs, by_year = self._makeup(table, variable)
        waves = [wave for stub in stubs for wave in self.columns_by_wave(table, stub)]
        waves += [wave for definition in by_year for wave in self._stated(table, definition)]
        return set(map(wave_key, waves))

    def stacked(self, pieces: Sequence[Piece], label: str) -> Stack:
        """Return the pieces as one long table, with warnings on the waves of any that is wide."""
        stack = super().stacked(pieces, label)
        anywhere = {wave_key(piece.wave) for piece in pieces}
        for table in stack.tables if stack.is_wide else ():
            if len(own := [piece for piece in pieces if piece.table is table]) > 1:
                warnings = self._edition_warnings(own) + self._loss_warnings(table, own, anywhere)
                stack.layout_warnings += [w for w in warnings if w not in stack.layout_warnings]
        return stack

    def _edition_warnings(self, pieces: Sequence[Piece]) -> list[DataMessage]:
        """Return a data warning if some waves were taken from another edition of the outcome."""
        columns = [column for piece in pieces for column in piece.renamed.values()]
        if not columns:
            return []
        stubs = list(dict.fromkeys([self.outcome, *map(_stub_as_written, columns)]))
        return [
            DataMessage(
                f"Some waves have {self.outcome!r} under another name, and were read from "
                f"{listing(map(repr, columns), MAX_WAVES)}. To confirm that, give the stubs as a "
                f"list, {stubs!r}. To leave those waves out, give [{self.outcome!r}]."
            )
        ]

    def _loss_warnings(
        self, table: Table, pieces: Sequence[Piece], anywhere: Collection[Key]
    ) -> list[DataMessage]:
        """Return a data warning of waves that a wide table or `waves=` shows and the outcome lacks.

        `anywhere` holds the outcome's waves in all the files. Waves that another outcome has, or
        that `missing=` lists, are not lost.
        """
        roles, waves = self.schema.roles, self.schema.timing.waves
        own = {wave_key(piece.wave) for piece in pieces}
        known = own | {wave_key(cell_text(code)) for code in self.schema.codes.named_for(self.year)}
        for wave in (wave for wave in own if isinstance(wave, int)):  # 1999 and 99 are one wave.
            known |= {wave % 100} if wave > 99 else {1900 + wave, 2000 + wave}
        known = known.union(*(self._waves_of(table, other.outcome) for other in self.outcomes))
        shown = {
            f"the columns of {name!r}": lost
            for name in roles.measures
            if (lost := self._waves_of(table, name) - known)
        }
        if isinstance(waves, dict) and (lost := set(map(wave_key, waves)) - known - set(anywhere)):
            shown["waves="] = lost
        lost = set().union(*shown.values())
        stubs = self.outcome_stubs(table)
        likely = _likely_columns(table.names, stubs, own, known, lost)
        if not lost and not likely:
            return []
        listed = sorted(lost | set(likely.values()), key=lambda wave: (len(str(wave)), str(wave)))
        return [
            DataMessage(
                f"There is no column of {self.outcome!r} for the "
                f"wave{'s' if len(listed) > 1 else ''} {listing(listed, MAX_WAVES)}, which "
                f"{' and '.join(shown) or 'other columns'} show, so no row of "
                f"{'them' if len(listed) > 1 else 'it'} was read. "
                + (f"The likely columns are {listing(map(repr, likely), 12)}. " if likely else "")
                + "If the variable has other names there, give a list of its stubs, or a dict of "
                "its column in each year. To leave a wave out, list it as in "
                f"missing={{{self.year!r}: [{listed[0]!r}]}}."
            )
        ]


def _stub_as_written(column: str) -> str:
    """Return a column's stub, in the capitals that the column has where that can be done."""
    stub = readings_of(column)[0][0]
    start = column.lower().find(stub)
    return stub if start < 0 else column[start : start + len(stub)]


def _is_near(stub: str, other: str) -> bool:
    """Return whether two plain stubs are so alike that they may name one variable."""
    shorter, longer = sorted((stub, other), key=len)
    is_part = len(shorter) > 2 and longer.startswith(shorter)
    return is_part or SequenceMatcher(None, stub, other).ratio() >= _ALIKE


def _likely_columns(
    names: Sequence[str], stubs: Sequence[str], own: set[Key], known: set[Key], lost: set[Key]
) -> dict[str, Key]:
    """Return the columns that may hold the outcome in further waves, each with its wave.

    The outcome has the `stubs` and the waves `own`. Another stub qualifies if it has none of those
    waves, and is either much like the outcome's or has only waves that are seen to be `lost`.
    """
    ours = [plain_name(stub).replace(TEMPLATE, "").strip("_.-") for stub in stubs]
    shapes = {(isinstance(wave, int), len(str(wave)) > 2) for wave in own}
    by_stub: dict[str, dict[str, Key]] = {}
    for name in names:
        for stub, wave in readings_of(name):
            if (wave.isdecimal(), len(wave) > 2) in shapes | {(True, True)}:
                by_stub.setdefault(stub.strip("_.-"), {})[name] = wave_key(wave)
                break
    near: dict[str, Key] = {}
    fitting: dict[str, Key] = {}
    for stub, columns in by_stub.items():
        waves = set(columns.values())
        new = {name: wave for name, wave in columns.items() if wave not in known}
        if not new or (stub not in ours and not own.isdisjoint(waves)):
            continue
        if any(_is_near(stub, other) for other in ours):
            # Among letters, only a run shows waves: bo_earn may be anything.
            runs = two_letter_waves([str(wave) for wave in waves | own])
            is_wave = {w: isinstance(w, int) or len(w) == 1 or w in (*runs, *lost) for w in waves}
            near |= {name: wave for name, wave in new.items() if is_wave[wave]}
        elif waves <= lost:
            fitting |= new
    return near | {name: wave for name, wave in fitting.items() if wave not in near.values()}
