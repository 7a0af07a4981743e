"""What each column stands for, and reading one as numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from earndyn.data.readers.cells import is_number, is_placeholder
from earndyn.data.readers.source import Source, plain_name
from earndyn.support.arrays import Floats
from earndyn.support.blocks import by_block
from earndyn.support.errors import EarndynError, listing, require_choice, require_type
from earndyn.support.text import how_many

Names = str | list[str] | tuple[str, ...]
# A column, a stub or an expression; several stubs; or a column for each year.
Variable = str | list[str] | tuple[str, ...] | Mapping[int, str] | Mapping[str, str]
Columns = Variable | Mapping[str, Variable]  # One outcome, or several by name.
WeightsBy = Literal["person", "year"]
_TAKEN = ("id", "year", "age", "weight", "cluster")
OUTCOMES = ("earnings", "log_earnings", "residual")
_LABELS = ("id", "cluster", "strata")


def _as_tuple(names: Names | None) -> tuple[str, ...]:
    """Return no name, one name or a list of names as a tuple."""
    return () if names is None else tuple(names) if isinstance(names, list | tuple) else (names,)


@dataclass(frozen=True)
class Roles:
    """The names of the columns that play each role, for one outcome.

    Exactly one of `earnings`, `log_earnings` and `residual` is set. `weights_by` is no column,
    and says whether a row has its own weight or the mean of its person's.
    """

    id: Names
    year: str
    age: str | None = None
    birth_year: str | None = None
    earnings: str | None = None
    log_earnings: str | None = None
    residual: str | None = None
    weight: str | None = None
    cluster: Names | None = None
    weeks: str | None = None
    hours: str | None = None
    strata: Names | None = None
    weights_by: WeightsBy = "person"

    def __post_init__(self) -> None:
        """Check that each role names a column, and that the roles can be used together."""
        require_choice("weights_by", self.weights_by, get_args(WeightsBy))
        if self.weights_by == "year" and self.weight is None:
            raise EarndynError("weights_by='year' needs weights. Name their column with weight=.")
        for role, given in self._columns.items():
            if given is not None or role in ("id", "year"):
                for name in (_as_tuple(given) if role in _LABELS else ()) or (given,):
                    require_type(f"{role}=", name, str, "Give the name of a column.")
                    if not name:
                        raise EarndynError(f"{role}= is empty. Name a column, or leave it out.")
        outcomes = [role for role in OUTCOMES if getattr(self, role) is not None]
        if len(outcomes) != 1:
            raise EarndynError(
                "Name exactly one of earnings (logged for you), log_earnings and residual (used "
                f"as it is). You gave {listing(outcomes) or 'none'}."
            )
        if self.age is not None and self.birth_year is not None:
            raise EarndynError(
                "Name either age or birth_year, not both: one follows from the other."
            )
        if self.residual is not None and (self.weeks or self.hours):
            raise EarndynError(
                "weeks= and hours= divide earnings, so they cannot go with residual=. Leave them "
                "out."
            )
        # Age may also serve as the year, for one cohort.
        distinct = [*self.ids, *([] if self.year == self.age else [self.year]), *self.measures]
        if twice := [name for name in distinct if distinct.count(name) > 1]:
            raise EarndynError(
                f"Column {twice[0]!r} is named for two roles. Give each role its own column."
            )

    @property
    def _columns(self) -> dict[str, Any]:
        """What the user named for each role, or None."""
        return {role: names for role, names in vars(self).items() if role != "weights_by"}

    @property
    def ids(self) -> tuple[str, ...]:
        """The names of the columns that together identify a person."""
        return _as_tuple(self.id)

    @property
    def clusters(self) -> tuple[str, ...]:
        """The names of the columns that together identify a cluster, if any."""
        return _as_tuple(self.cluster)

    @property
    def stratum_columns(self) -> tuple[str, ...]:
        """The names of the columns that together identify a stratum, if any."""
        return _as_tuple(self.strata)

    @property
    def labels(self) -> list[str]:
        """The names of all the columns that identify people, clusters or strata."""
        return list(dict.fromkeys([*self.ids, *self.clusters, *self.stratum_columns]))

    @property
    def outcome(self) -> str:
        """The name of the column of earnings, log earnings or residuals, whichever was given."""
        return next(name for role in OUTCOMES if (name := getattr(self, role)) is not None)

    @property
    def measures(self) -> list[str]:
        """Return the names of the data columns, such as earnings, age and weight.

        These are all the columns that the user named, except the year and the `labels`.
        """
        placing = (*_LABELS, "year")
        return [name for role, name in self._columns.items() if name and role not in placing]

    def __str__(self) -> str:
        """Return the roles as the user would write them, such as "id=pid, year=year"."""
        named = {role: "+".join(_as_tuple(names)) for role, names in self._columns.items()}
        named["weights_by"] = "year" if self.weights_by == "year" else ""
        return ", ".join(f"{role}={names}" for role, names in named.items() if names)


def words_among(cells: pd.Series) -> np.ndarray:
    """Flag the cells that are neither numbers, nor missing, nor placeholders such as NA."""
    codes, distinct = pd.factorize(cells)
    is_word = [not is_number(cell) and not is_placeholder(cell) for cell in distinct]
    return np.array([*is_word, False])[codes]


def not_numbers(name: str, cell: object, place: str, count: int, source: Source) -> EarndynError:
    """Return the error for a numeric column with `count` text cells, such as `cell` at `place`."""
    is_header = any(plain_name(cell) == plain_name(column) for column in source.names)
    remedy = (
        "That looks like a second header. If files were joined end to end, give them as a list."
        if is_header
        else "Correct or blank those cells, or list their words in missing=; if they are value "
        "labels, read the file without applying them."
    )
    return EarndynError(
        f"Column {name!r} must hold numbers, but {place} has {cell!r} "
        f"({how_many(count, 'such row')}). {remedy}"
    )


def as_numbers(column: pd.Series, name: str, source: Source) -> Floats:
    """Return a column as floats with NaN where missing, and refuse text or infinite values.

    The floats have double precision, so that nothing overflows later.
    """
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        return by_block(lambda block: block.astype(float), column.to_numpy())
    if not pd.api.types.is_numeric_dtype(column.dtype):
        if len(odd := np.flatnonzero(words_among(column))):
            raise not_numbers(name, column.iloc[odd[0]], source.place(odd[0]), len(odd), source)
        column = column.astype(object).where(column.map(is_number).astype(bool))
    values = column.to_numpy(dtype=float, na_value=np.nan)
    if len(infinite := np.flatnonzero(np.isinf(values))):
        raise EarndynError(
            f"Column {name!r} is not finite in {how_many(len(infinite), 'row')}, starting with "
            f"{source.place(infinite[0])}. Make such values missing. If they are logs of zero, "
            "pass the levels as earnings=."
        )
    return values


def require_outcome_name(name: object) -> str:
    """Return an outcome's name, after checking that it is an identifier and is not reserved."""
    if not isinstance(name, str) or not name.isidentifier() or name in _TAKEN:
        raise EarndynError(
            f"{name!r} cannot name an outcome. Use one word, other than {listing(_TAKEN, 5)}. "
            "To name a column for each wave, make every key a year."
        )
    return name
