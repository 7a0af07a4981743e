"""From a source's columns to checked rows, with an account of what was left out."""

from collections.abc import Iterable
from functools import partial
from operator import methodcaller

import numpy as np
import pandas as pd

from earndyn.data.intake.account import Entry, NoRowsError, lost_waves, with_losses
from earndyn.data.intake.births import agreeing, birth_years
from earndyn.data.intake.columns import as_numbers
from earndyn.data.intake.fillers import LowValues
from earndyn.data.intake.grid import distinct
from earndyn.data.intake.maxima import MAXIMA, Maxima
from earndyn.data.intake.persistence import levels_or_changes
from earndyn.data.intake.placing import CHECK_WAVES, Placing
from earndyn.data.intake.rows import Records, Rows, count_by_person
from earndyn.data.intake.schema import Schema, joint_labels
from earndyn.data.intake.strata import Strata
from earndyn.data.intake.survey import first_rows, weight_drift
from earndyn.data.intake.suspect_codes import (
    MOST_HOURS,
    MOST_WEEKS,
    MissingCodeDetector,
    TimeWorked,
    tally_of,
)
from earndyn.data.intake.suspects import suspect_outcome
from earndyn.data.intake.years import as_years
from earndyn.data.readers.source import Source
from earndyn.support.arrays import Array, Flags, Floats, Ints, add_each
from earndyn.support.blocks import by_block, taken
from earndyn.support.data_checks import DataCheck, counted
from earndyn.support.errors import EarndynError
from earndyn.support.messages import DataMessage
from earndyn.support.text import how_many

ABOVE_ZERO, NO_FILLER = " above zero", " not a filler"  # The ends of two rules' names.
LOG_OF_ZERO = -100.0
_USED = "They were used as values."


def _top_code_warnings(
    name: str, can_mend: bool, maxima: tuple[Maxima, Maxima]
) -> list[DataMessage]:
    """Return a data warning of top-coding, given the yearly maxima of all and of usable rows."""
    as_read, usable = maxima
    return as_read.warnings(usable, name=name, can_mend=can_mend)


def _log_where(values: Floats, kept: Flags) -> Floats:
    """Return the log of each kept value, and zero for the others."""
    return np.log(np.where(kept, values, 1))


def false_values(checks: Iterable[DataCheck]) -> dict[str, tuple[float, ...]]:
    """Return by column the values that the checks of reading show to be no real ones.

    Those of earnings are given in logs.
    """
    evidence = (c.evidence for c in checks if isinstance(c.evidence, LowValues | TimeWorked))
    return {column.name: values for column in evidence if (values := column.false_values)}


def seeks_evidence(schema: Schema) -> bool:
    """Return whether reading must look for fillers and ceilings, which residuals do not have.

    Nor need the later passes over a register that has been judged and found to have no false value.
    """
    return schema.roles.residual is None and not schema.differences and schema.false_values != {}


def no_usable_rows(account: Iterable[Entry]) -> NoRowsError:
    """Return the error for an empty sample, which lists the rules that dropped rows."""
    counts = "; ".join(f"{entry.rule}: {entry.rows:,}" for entry in with_losses(account))
    return NoRowsError(f"No usable rows are left ({counts}). Check the columns that you named.")


class Intake(Placing):
    """The conversion of one source's columns to checked and sorted person-years.

    Call `rows` once. `stage` then holds the sample account and the data checks. Columns are
    converted one at a time, which keeps the peak of memory near the panel's own size.
    """

    def __init__(self, source: Source, schema: Schema, is_register_file: bool = False) -> None:
        """Read the columns. One file of a register leaves it to `schema` which values are false."""
        super().__init__(source, schema)
        self.is_register_file = is_register_file

    def rows(self) -> Rows:
        """Sort and check the source's rows, drop the unusable ones, and return the rest."""
        self._sort()
        self.kept = np.ones(len(self.order), dtype=bool)
        log_earnings = self._log_earnings()
        weight = None if self.roles.weight is None else self._numbers(self.roles.weight)
        if weight is not None and self.schema.keeps_zeros:
            weight = self._with_weights_for_zeros(weight, log_earnings == LOG_OF_ZERO)
        births = self._births(self.kept if weight is None else self.kept & (weight > 0))
        if weight is not None:
            self._check_weight(weight)
        clusters = self._clusters()
        self.labels.clear()
        self.checks.insert(self.top_code_place, self._top_code_check())
        if not self.kept.any():
            raise no_usable_rows(self.account).after(self.stage)
        records = Records(
            self.ids, births, clusters, self.starts, self.year, log_earnings, weight, self.order,
            self.schema.differences, weights_by_year=self.roles.weights_by == "year",
        )  # fmt: skip
        rows = Rows.arranged(records.keep(self.kept))
        self.checks.append(levels_or_changes(rows, self.roles.outcome))
        return rows

    def _numbers(self, name: str) -> Floats:
        """Return a column as floats in sorted row order, with NaN for declared missing codes.

        The stored column is let go, so each can be asked for only once.
        """
        column = self.schema.codes.blank(self.columns.pop(name), name)
        read = as_years if name == self.roles.birth_year else as_numbers
        values = read(column, name, self.source)
        return values if self.in_order else taken(values, self.order)

    def _check_for_codes(
        self, values: Floats, name: str, consequence: str = _USED
    ) -> MissingCodeDetector:
        """Add a data check for undeclared missing codes in a column, and return its detector."""
        code_detector = MissingCodeDetector(
            name, self.source.value_labels(name), consequence, name == self.roles.age
        )
        self.checks.append(code_detector.check(values))
        return code_detector

    def _keep_rows(
        self, satisfied: Flags, rule: str, fault: str | None = None, *, names_waves: bool = True
    ) -> None:
        """Drop the rows that do not satisfy a rule, and enter the rule in the sample account.

        If `fault` describes the dropped rows, a data warning counts them. With `names_waves`,
        another names any wave that the rule empties.
        """
        _, rows, people = self.account[-1]
        before = self.waves
        if lost := int(np.count_nonzero(self.kept & ~satisfied)):
            self.kept &= satisfied
            people = int(np.count_nonzero(count_by_person(self.kept, self.starts)))
            self.waves = distinct(self.year[self.kept]) if lost < rows else before[:0]
        self.account.append(Entry(rule, rows - lost, people))
        if fault:
            singular, plural = f" row with {fault} was", f" rows with {fault} were"
            self.checks.append(counted("", lost, singular, plural, " dropped."))
        if names_waves:
            self.checks.append(lost_waves(rule, before, self.waves, CHECK_WAVES))

    def _log_earnings(self) -> Floats:
        """Return the outcome in logs, per week or hour if so named, and drop unusable rows."""
        roles = self.roles
        name = self.roles.outcome
        values = self._numbers(name)
        self.blank = np.isnan(values)
        # Several outcomes need not have been asked in the same waves.
        self._keep_rows(
            ~self.blank, f"{name} present", names_waves=not self.schema.has_other_outcomes
        )
        # A negative amount is more often a code or a loss than a year without work.
        is_known = values >= 0 if roles.earnings else ~self.blank
        if roles.earnings is None:  # The fillers go first, since -9 would be a suspect code too.
            n_present = self.account[-1].rows
            self._drop_fillers(values)
            if self.account[-1].rows < n_present:
                values = np.where(self.kept, values, np.nan)
            self._review_outcome(values, name)
        else:
            self._review_outcome(values, name)
            self._keep_rows(values > 0, name + ABOVE_ZERO, f"zero or negative {name}")
            values = by_block(_log_where, values, self.kept)
            self._drop_fillers(values)
        if self.schema.keeps_zeros:
            values, self.kept = np.where(self.kept, values, LOG_OF_ZERO), is_known
            self.waves = distinct(self.year[is_known]) if is_known.any() else self.waves
            people = int(np.count_nonzero(count_by_person(is_known, self.starts)))
            self.account.append(Entry("years of no earnings put back", int(is_known.sum()), people))
        for divisor, limits in ((roles.weeks, MOST_WEEKS), (roles.hours, MOST_HOURS)):
            if divisor is None:
                continue
            time = self._numbers(divisor)
            self._keep_rows(
                time > 0, f"{divisor} above zero", f"missing, zero or negative {divisor}"
            )
            labels = self.source.value_labels(divisor)
            worked = TimeWorked(divisor, labels, limits, tally_of(time[self.kept], labels))
            self._drop_false_values(time, worked, f"{divisor} not a code")
            values = values - by_block(_log_where, time, self.kept)
        return values

    def _drop_fillers(self, logs: Floats) -> None:
        """Drop the rows whose log earnings are a filler for no earnings, such as log(1 + 0)."""
        if seeks_evidence(self.schema):
            name, in_levels = self.roles.outcome, self.roles.earnings is not None
            low = LowValues.of(name, in_levels, logs, self.year, self.kept)
            self._drop_false_values(logs, low, name + NO_FILLER)

    def _drop_false_values(
        self, values: Floats, evidence: LowValues | TimeWorked, rule: str
    ) -> None:
        """Drop the rows whose values cannot be real, and add the data check that tells of them."""
        self.checks.append(DataCheck(rule, evidence, methodcaller("warnings")))
        judged = self.schema.false_values or {}
        false = judged.get(evidence.name) if self.is_register_file else evidence.false_values
        if false:
            self._keep_rows(~np.isin(values, false), rule)

    def _review_outcome(self, values: Floats, name: str) -> None:
        """Add a data check on the outcome's codes and scale, and keep what shows top-coding."""
        in_levels = self.roles.earnings is not None
        labels = self.source.value_labels(name)
        self.maxima = Maxima.of(values, self.year)
        self.checks.append(suspect_outcome(values, name, labels, in_levels))
        lowest = min((top for top, _, _ in self.maxima.by_year.values()), default=np.inf)
        self.high_rows = np.flatnonzero(values >= lowest)
        self.high_values = values[self.high_rows]
        self.top_code_place = len(self.checks)

    def _top_code_check(self) -> DataCheck:
        """Return the data check for top-coded earnings.

        It is made last, since rows at a top code may be dropped for their ages, hours or weights.
        """
        kept = self.kept[self.high_rows]
        years = self.year[self.high_rows[kept]]
        usable = Maxima.of(self.high_values[kept], years) if len(years) else Maxima({})
        judge = partial(_top_code_warnings, self.roles.outcome, self.roles.residual is None)
        return DataCheck(MAXIMA, (self.maxima, usable), judge, add_each)

    def _births(self, usable: Flags) -> Ints | None:
        """Return each person's birth year and drop people with none, or return None without ages.

        Only `usable` rows set a birth year, and ages that look like missing-value codes do not. An
        interview with blank earnings only helps to choose among neighbouring years.
        """
        name = self.roles.age or self.roles.birth_year
        if name is None:
            return None
        reported = given = self._numbers(name)
        if not usable.all():
            reported = np.where(usable, reported, np.nan)
        if self.roles.age is not None and not np.fmin.reduce(reported) < 0:
            code_detector = self._check_for_codes(
                reported, name, "They were left out of birth years."
            )
            codes = code_detector.codes(tally_of(reported, code_detector.labels))
            reported = np.where(np.isin(reported, codes), np.nan, reported) if codes else reported
        asked_in = self.year - np.int16(self.schema.timing.lag)
        if self.roles.age is not None and self.blank.any():
            agrees = self.blank & agreeing(given, reported, asked_in, self.starts)
            reported = np.where(agrees, given, reported)
        births, checks = birth_years(
            reported, asked_in, self.starts, self.ids, name, self.roles.age is not None
        )
        self.checks += checks
        is_known = ~np.isnan(births) | (count_by_person(usable, self.starts) == 0)
        self._keep_rows(
            np.repeat(is_known, np.diff(self.starts)),
            "birth year known",
            f"no {name} in any of the person's rows",
        )
        return np.nan_to_num(births).astype(np.int64)

    def _with_weights_for_zeros(self, weight: Floats, is_zero: Flags) -> Floats:
        """Give a year of no earnings that has no weight the mean of its person's other weights."""
        has_weight = weight > 0
        totals = np.add.reduceat(np.where(has_weight, weight, 0), self.starts[:-1])
        means = totals / count_by_person(has_weight, self.starts).clip(1)
        return np.where(is_zero & ~has_weight, np.repeat(means, np.diff(self.starts)), weight)

    def _check_weight(self, weight: Floats) -> None:
        """Refuse negative weights, drop rows with no positive weight, and check the rest.

        Data warnings tell of values that look like codes, and of weights that change much over
        time though each person gets their mean.
        """
        name = str(self.roles.weight)
        if len(negative := np.flatnonzero(self.kept & (weight < 0))):
            raise EarndynError(
                f"Column {name!r} has {how_many(len(negative), 'negative weight')}, such as "
                f"{weight[negative[0]]:g}. If that is a code, list it in missing=."
            )
        self._keep_rows(weight > 0, f"{name} above zero", f"a missing or zero weight ({name})")
        self._check_for_codes(weight[self.kept], name)
        if self.roles.weights_by == "person":
            self.checks.append(weight_drift(weight, self.kept, self.starts, name))

    def _clusters(self) -> Array | None:
        """Return each person's cluster label, or None without clusters, and set `strata`.

        A person who moves keeps the cluster and the stratum of their first usable row that has
        both, and a person with no such row is dropped. Clusters lie within strata, since many
        surveys number them afresh in each.
        """
        roles = self.roles
        names = list(dict.fromkeys([*roles.stratum_columns, *roles.clusters]))
        if not names:
            return None
        columns = {
            name: self.labels[name]
            if name in roles.ids
            else self.schema.codes.blank(self.labels[name], name)
            for name in names
        }
        codes, labels = joint_labels(list(columns.values()))
        first = first_rows(self.kept & (codes[self.order] >= 0), self.starts)
        is_known, title = first >= 0, "+".join(names)
        self._keep_rows(
            np.repeat(is_known, np.diff(self.starts)), f"{title} present", f"no {title}"
        )
        if not is_known.any():
            return None
        origin = self.order[first]
        for kind, parts in (("cluster", roles.clusters), ("stratum", roles.stratum_columns)):
            if len(parts) == 1 and pd.api.types.is_numeric_dtype(columns[parts[0]].dtype):
                values = columns[parts[0]].to_numpy(float, na_value=np.nan)[origin[is_known]]
                self._check_for_codes(values, parts[0], f"Each was used as one {kind}.")
        clusters = labels[codes[origin]] if roles.clusters else None
        if roles.strata is not None:
            codes, labels = joint_labels([columns[name] for name in roles.stratum_columns])
            units = self.ids if clusters is None else clusters
            self.strata = (Strata.of(units[is_known], labels[codes[origin[is_known]]]),)
        return clusters
