"""Top-coded earnings: finding the rows, and dropping them or drawing their values from a tail."""

import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from earndyn.data.intake.ceilings import Ceilings
from earndyn.data.intake.piles import Pile
from earndyn.data.intake.rows import TAIL_OFFSETS, ParetoTail, Rows, label_keys
from earndyn.data.readers.cells import ColumnType
from earndyn.data.rules.covariates import Covariates
from earndyn.data.rules.pareto_tails import TailSums, imputation_warnings
from earndyn.numerics.tolerances import ROUNDING
from earndyn.support.arrays import Array, Flags, Floats, Ints, merged_by_key
from earndyn.support.errors import EarndynError, listing
from earndyn.support.messages import DataMessage

_PRECISION = 1e-7  # A file may hold its code in single precision.
_NONE_FOUND = (
    "No top code was found, since too few rows share any year's maximum, so the rule for top codes "
    "changes nothing. Give the code in at=, or leave the rule out."
)


class Coding(NamedTuple):
    """Each row's earnings and top code in logs, and whether it is top-coded.

    A row with no code has an infinite one.
    """

    logs: Floats
    codes: Floats
    coded: Flags


class ColumnCodes(NamedTuple):
    """What a column of top codes does to a sample's rows. It adds up over files.

    `lowest` is each year's lowest code that a row reaches, in logs. `known` holds the years in
    which an uncoded row has a code too. `seen` holds the piles of tied rows that the sample has, of
    those that look like ceilings, and `treated` those of them in which a row is top-coded.
    """

    lowest: dict[int, float]
    known: frozenset[int] = frozenset()
    seen: frozenset[Pile] = frozenset()
    treated: frozenset[Pile] = frozenset()

    def merged(self, other: "ColumnCodes") -> "ColumnCodes":
        """Combine the findings of two parts of the sample."""
        return ColumnCodes(
            merged_by_key(min, [self.lowest, other.lowest]),
            self.known | other.known,
            self.seen | other.seen,
            self.treated | other.treated,
        )


def checked_codes(at: Any, in_logs: bool) -> float | dict[int, float] | str | None:
    """Validate the user's at=, and return one top code, the codes by year, a column or None.

    A code must be above zero, unless the earnings column is `in_logs`.
    """
    if at is None or isinstance(at, str):
        return at
    try:
        by_year = {int(year): code for year, code in at.items()} if hasattr(at, "items") else None
    except (TypeError, ValueError):
        by_year = {0: None}
    for code in [at] if by_year is None else by_year.values():
        if not isinstance(code, numbers.Real) or not float(code) > (-np.inf if in_logs else 0):
            raise EarndynError(
                f"The top code cannot be {at!r}. Give a number such as 99999, one by year such as "
                "{1990: 99999, 1991: 149999}, or the name of a column. For a code that differs by "
                "outcome, use with_outcome."
            )
    return float(at) if by_year is None else by_year


@dataclass(frozen=True)
class TopCodes:
    """The rule that imputes top-coded earnings from a Pareto tail, or drops them.

    `at` is in the units of the earnings column, or names a column that is. `share` is the share of
    the uncoded rows to which the tail is fitted. The fields from `detected` on are filled in later
    from the whole sample.
    """

    imputes: bool
    at: float | Mapping[int, float] | str | None
    share: float
    seed: int
    in_logs: bool
    stream: str = ""  # Names an outcome's own random draws, where several outcomes are imputed.
    detected: Mapping[int, float] | None = None  # The logs of the maxima that are top codes.
    ceilings: frozenset[Pile] = frozenset()  # The lower ceilings that are treated without `at`.
    ceilings_shown: str = ""
    # By year, the anchor that all rows share. In other years each row's code is its anchor.
    anchors: Mapping[int, float] = field(default_factory=dict)
    tails: Mapping[int, ParetoTail] | None = None
    warnings: tuple[DataMessage, ...] = ()

    def __str__(self) -> str:
        """Describe what is done with top codes, for the sample's account."""
        if isinstance(self.at, str):
            codes = f" in the column {self.at}"
        elif isinstance(self.at, Mapping):
            codes = " by year"
        else:
            codes = f" at {self.at:.10g}" if self.at else self.ceilings_shown
        status = f"imputed from a Pareto tail of {100 * self.share:g}%, seed {self.seed}"
        return f"top codes{codes} {status if self.imputes else 'dropped'}"

    def given(self, ceilings: Ceilings, column: ColumnCodes | None = None) -> "TopCodes":
        """Return the rule with the top codes that the data show filled in.

        It gains a warning if no code is detected, if `at` misses the rows, and for each lower
        ceiling that it leaves. `column` is needed if `at` names one.
        """
        rule = replace(self, detected=ceilings.log_top_codes)
        piles = {pile for each in ceilings.lower for pile in each.piles}
        if column is not None:
            anchors = {y: code for y, code in column.lowest.items() if y not in column.known}
            treated = column.treated | (piles - column.seen)
            warnings = self._column_warnings(ceilings, column)
        else:
            anchors = {year: rule.code_in(year) for year in ceilings.maxima.by_year}
            if self.at is None:
                treated = ceilings.certain
                anchors = merged_by_key(min, [anchors, *({year: log} for year, log in treated)])
                places = [ceilings.place_of(each) for each in ceilings.lower if each.is_certain]
                shown = ["", *(f"a lower ceiling{place}" for place in places)]
                rule = replace(rule, ceilings=treated, ceilings_shown=" and ".join(shown))
                warnings = [] if rule.detected or treated else [DataMessage(_NONE_FOUND)]
            else:
                treated = frozenset(p for p in piles if self._reaches(p[1], anchors[p[0]]))
                warnings = self._missed_warnings(ceilings)
        warnings += ceilings.untreated(treated).warnings()
        return replace(rule, anchors=anchors, warnings=tuple(warnings))

    def _missed_warnings(self, ceilings: Ceilings) -> list[DataMessage]:
        """Warn if the codes in `at` reach no row, or miss a maximum that many rows share."""
        reached = {
            year
            for year, (top, _, _) in ceilings.maxima.by_year.items()
            if (self.in_logs or top > 0) and self._reaches(self.logs(top), self.code_in(year))
        }
        missed = [year for year in ceilings.maxima.tied if year not in reached]
        if reached and not missed:
            return []
        years = f" in {listing(missed, 5)}" if reached else ""
        return [
            DataMessage(
                f"The top code in at= reaches no row{years}"
                f"{', though rows share the maximum there' if missed else ''}. Give the code in "
                "the units of the earnings column and for the panel's years, or leave at= out."
            )
        ]

    def _column_warnings(self, ceilings: Ceilings, column: ColumnCodes) -> list[DataMessage]:
        """Warn if a column of codes reaches no row, or misses a maximum that many rows share."""
        left = (column.seen - column.treated) & ceilings.log_top_codes.items()
        missed = sorted(year for year, _ in left if year in ceilings.maxima.tied)
        if column.lowest and not missed:
            return []
        fault = f"of the rows that share the maximum in {listing(missed, 5)}" if missed else "row"
        return [
            DataMessage(
                f"The top codes in the column {self.at!r} reach {'none' if missed else 'no'} "
                f"{fault}. Give each row's code in the units of the earnings column, or leave at= "
                "out."
            )
        ]

    def code_in(self, year: int) -> float:
        """Return the log of a year's highest top code, or infinity if the year has none."""
        if self.at is None:
            assert self.detected is not None
            return self.detected.get(year, np.inf)
        assert not isinstance(self.at, str)
        return float(
            self.logs(self.at.get(year, np.inf) if isinstance(self.at, Mapping) else self.at)
        )

    def logs(self, earnings: Any) -> Any:
        """Return the log of values from the earnings column, unless that column is in logs."""
        return earnings if self.in_logs else np.log(np.maximum(earnings, 1e-300))  # Zeros may stay.

    def _reaches(self, logs: Any, codes: Any) -> Any:
        """Return whether log earnings are at or above their codes, up to rounding."""
        if self.at is None:
            return logs >= codes - ROUNDING
        return logs + _PRECISION * (np.maximum(np.abs(logs), 1) if self.in_logs else 1) >= codes

    def _column(self, name: str, rows: Rows, covariates: Covariates) -> Floats:
        """Return the log of each row's code in a column, or infinity where it is missing."""
        column = covariates.read({name: ColumnType.VALUES}, rows)[name]
        if not pd.api.types.is_numeric_dtype(column.dtype) and column.notna().any():
            raise EarndynError(
                f"The column of top codes {name!r} holds text. Give each row's code as a number, "
                "and list any words for a missing one in missing=."
            )
        codes = column.to_numpy(dtype=float, na_value=np.nan)
        if not self.in_logs and (codes <= 0).any():
            raise EarndynError(
                f"The column of top codes {name!r} holds {codes[codes <= 0][0]:g}, and a code must "
                "be above zero. It must hold each row's ceiling, and be missing where a row has "
                f"none. List a missing code in missing=. To make ceilings from a flag, use "
                f'assign(code="where({name} == 1, '
                f'{covariates.roles.outcome})").'
            )
        return self.logs(np.where(np.isnan(codes), np.inf, codes))

    def coding(self, rows: Rows, covariates: Covariates) -> Coding:
        """Find each row's top code, and flag the rows whose earnings are at or above it."""
        logs = self.logs(covariates.earnings(rows))
        if isinstance(self.at, str):
            codes = self._column(self.at, rows, covariates)
        else:
            codes = np.array([self.code_in(year) for year in rows.grid.waves.tolist()])[rows.wave]
        # Who else is under a lower ceiling is unknown, so only the rows at it get its code.
        for (_, code), places in _rows_at(self.ceilings, rows, logs).items():
            codes[places] = code
        return Coding(logs, codes, self._reaches(logs, codes))

    def column_codes(self, ceilings: Ceilings, rows: Rows, covariates: Covariates) -> ColumnCodes:
        """Find what the column of codes does to these rows, and to their piles at ceilings."""
        logs, codes, coded = self.coding(rows, covariates)
        years = rows.records.year
        piles = {*ceilings.log_top_codes.items(), *(p for c in ceilings.lower for p in c.piles)}
        at_piles = _rows_at(piles, rows, logs)
        return ColumnCodes(
            pd.Series(codes[coded]).groupby(years[coded]).min().to_dict(),
            frozenset(pd.unique(years[~coded & np.isfinite(codes)]).tolist()),
            frozenset(at_piles),
            frozenset(pile for pile, places in at_piles.items() if coded[places].any()),
        )

    def sums(self, rows: Rows, covariates: Covariates) -> dict[int, TailSums]:
        """Return these rows' sums for fitting a Pareto tail, for each year that has a top code."""
        coding = self.coding(rows, covariates)
        weights = np.ones(len(rows.wave)) if rows.row_weights is None else rows.row_weights
        by_year = {}
        for wave, year in enumerate(rows.grid.waves.tolist()):
            if self.anchors.get(year) == np.inf:
                continue
            in_year = np.flatnonzero(rows.wave == wave)
            logs, codes = coding.logs[in_year], coding.codes[in_year]
            anchors = np.broadcast_to(self.anchors.get(year, codes), len(codes))
            by_year[year] = TailSums.of(
                logs, codes, anchors, coding.coded[in_year], weights[in_year]
            )
        return by_year

    def fitted(self, sums: Mapping[int, TailSums]) -> "TopCodes":
        """Return the rule with a Pareto tail fitted to each year that has top-coded rows."""
        tails = {
            year: its.tail(year, self.share, self.anchors.get(year, 0.0), self.at is not None)
            for year, its in sums.items()
            if its.n_coded
        }
        return replace(self, tails=tails, warnings=self.warnings + imputation_warnings(sums, tails))

    def imputed(self, rows: Rows, covariates: Covariates) -> tuple[Floats, Array | None]:
        """Return what imputation adds to each row's log earnings, and the rows' `tail_offsets`.

        A draw depends only on the id, the year, the seed and the random stream. The offsets are
        None if all of a year's rows have one code and their earnings are not divided by anything.
        Otherwise they also allow for any deflation so far.
        """
        assert self.tails is not None
        logs, codes, is_coded = self.coding(rows, covariates)
        coded = np.flatnonzero(is_coded)
        year = rows.records.year[coded]
        person = rows.people_of(coded)
        salt = pd.util.hash_array(year.astype(np.uint64) + np.uint64(10_000 * self.seed % 2**63))
        keys = pd.util.hash_array(label_keys(rows.records.ids[person]) + salt)
        if self.stream:
            keys = pd.util.hash_array(keys + label_keys(np.array([self.stream], dtype=object)))
        uniform = ((keys >> np.uint64(11)) + 0.5) / 2.0**53
        start, excess = np.array([self.tails[y][:2] for y in year.tolist()]).reshape(-1, 2).T
        limits = np.minimum(codes[coded], start) if self.at is None else codes[coded]
        change = np.zeros(len(logs))
        change[coded] = limits - excess * np.log(uniform) - logs[coded]
        roles = covariates.roles
        if not (isinstance(self.at, str) or self.ceilings or roles.weeks or roles.hours):
            return change, None
        is_shared = np.isin(rows.grid.waves, list(self.anchors))[rows.wave]
        divided = rows.records.log_earnings - logs
        offsets = np.empty(len(logs), TAIL_OFFSETS)
        offsets["threshold"], offsets["start"] = divided + np.where(is_shared, 0, codes), np.inf
        offsets["start"][coded] = divided[coded] + limits - start
        return change, offsets


def _rows_at(piles: Collection[Pile], rows: Rows, logs: Floats) -> dict[Pile, Ints]:
    """Return the positions of the rows in each of these piles that has any."""
    if not piles:
        return {}
    high = np.flatnonzero(logs >= min(value for _, value in piles) - ROUNDING)
    years, logs = rows.records.year[high], logs[high]
    places = {p: high[(years == p[0]) & (np.abs(logs - p[1]) <= ROUNDING)] for p in piles}
    return {pile: at_pile for pile, at_pile in places.items() if len(at_pile)}
