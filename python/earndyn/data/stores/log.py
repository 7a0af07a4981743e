"""A sample's account and data warnings, which both kinds of store record in the same way."""

from dataclasses import dataclass, replace
from typing import Any

from earndyn.data.intake.account import Entry, Stage, with_losses
from earndyn.data.intake.ceilings import CEILING_WARNING, EXCERPT, Ceilings
from earndyn.data.intake.checks import no_usable_rows
from earndyn.data.intake.columns import Roles
from earndyn.data.intake.maxima import MAXIMA, TOP_CODE_WARNING, Maxima
from earndyn.data.intake.strata import Strata
from earndyn.data.intake.survey import DRIFT_WARNING
from earndyn.data.intake.suspects import MEAN_WARNING, POOLED_WARNING
from earndyn.data.rules.attrition import AttritionWeights
from earndyn.data.rules.statements import Residualize, Rule, Within, nothing_left
from earndyn.data.rules.top_codes import TopCodes
from earndyn.support.data_checks import judged
from earndyn.support.disclosure import DisclosurePolicy
from earndyn.support.messages import Count, DataMessage

_MENDED_BY = {
    TopCodes: (TOP_CODE_WARNING, CEILING_WARNING),
    Residualize: (MEAN_WARNING, POOLED_WARNING),
    AttritionWeights: (DRIFT_WARNING,),
}


@dataclass(frozen=True)
class Log:
    """The account of rows and people left after each rule, and the data warnings so far."""

    disclosure: DisclosurePolicy
    account: tuple[Entry, ...] = ()
    warnings: tuple[DataMessage, ...] = ()
    strata: Strata | None = None  # Of the rows as they were read.
    ceilings: Ceilings = Ceilings("", False, 1, Maxima({}))

    def _without(self, *words: str) -> "Log":
        """Return the log without the warnings that hold any of these words."""
        standing = (each for each in self.warnings if not any(word in each for word in words))
        return replace(self, warnings=tuple(standing))

    def _judging_ceilings(self, stage: Stage) -> "Log":
        """Return the log with the lower ceilings judged afresh, if the stage has evidence of them.

        Their warnings replace those of the wider sample.
        """
        if (excerpt := _evidence(stage, EXCERPT)) is None:
            return self
        ceilings = self.ceilings.judged(excerpt)
        log = replace(self._without(CEILING_WARNING), ceilings=ceilings)
        return log._recording(ceilings.warnings())

    def _recording(self, warnings: list[DataMessage]) -> "Log":
        """Return the log with these warnings added, in their protected form under a minimum count.

        With a minimum count, not even the warnings on the screen point to anyone.
        """
        if self.disclosure.is_active:
            warnings = list(self.disclosure.messages(warnings))
        return replace(self, warnings=(*self.warnings, *warnings))

    def after_reading(self, stage: Stage, roles: Roles) -> "Log":
        """Return the log with the counts and warnings of reading, or raise if no row is left."""
        if not stage.entries[-1].rows:
            raise no_usable_rows(stage.entries)
        warnings = judged(stage.checks)
        if (strata := Strata.joined(stage.strata)) is not None:
            warnings += strata.warnings("cluster" if roles.clusters else "person")
        account = tuple(with_losses(stage.entries))
        maxima = _evidence(stage, MAXIMA)[0]
        ceilings = Ceilings(roles.outcome, roles.earnings is None, self.disclosure.minimum, maxima)
        log = replace(self, account=account, strata=strata, ceilings=ceilings)
        return log._recording(warnings)._judging_ceilings(stage)

    def after(self, rule: Rule, stage: Stage) -> "Log":
        """Return the log with a rule's counts and warnings added, or raise if it left no rows.

        An earlier warning that the rule resolves, such as one about top codes, is removed.
        """
        if not stage.entries or not stage.entries[0].rows:
            raise nothing_left(rule)
        warnings = judged(stage.checks)
        lost = self.account[-1].rows - stage.entries[0].rows
        if isinstance(rule, Residualize) and lost:
            fault = "with a missing first-stage regressor"
            rows = Count(lost, f" row {fault} was", f" rows {fault} were")
            warnings.insert(0, DataMessage(rows, " dropped."))
        if any(MEAN_WARNING in warning for warning in self.warnings):
            warnings = [warning for warning in warnings if MEAN_WARNING not in warning]
        log = self._without(*_MENDED_BY.get(type(rule), ()))
        if isinstance(rule, Within) and rule.what == "years":
            log = replace(log, ceilings=log.ceilings.within(*rule.limits))
        log = replace(log, account=(*self.account, *stage.entries))
        return log._recording(warnings)._judging_ceilings(stage)


def _evidence(stage: Stage, key: str) -> Any:
    """Return the evidence of the stage's data check with this key, or None if it has none."""
    return next((check.evidence for check in stage.checks if check.key == key), None)
