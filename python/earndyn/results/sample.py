"""Who was in a result's sample, and what may be shown of them."""

from dataclasses import dataclass, field, replace
from functools import cached_property

from earndyn.data.intake.account import Entry
from earndyn.data.panel import Panel, first_implicate, store_of
from earndyn.data.rules.shard import Shard
from earndyn.data.rules.statements import AgeGroups
from earndyn.data.stores.joint import stores_by_outcome
from earndyn.data.stores.store import Store
from earndyn.model.model import Model
from earndyn.moments.cross_section import CrossSection
from earndyn.moments.moments import Moments
from earndyn.moments.saving import read_account, read_section, write_section
from earndyn.moments.shown_sums import ShownSums
from earndyn.support.archives import Content
from earndyn.support.disclosure import DisclosurePolicy
from earndyn.support.errors import require_choice

LARGE_WAVES = "waves with at least min_count people"
_OUTCOME_ROLES = ("earnings", "log_earnings", "residual", "weeks", "hours")


def account_of_rows(store: Store, shard: Shard) -> tuple[Entry, ...]:
    """Return how many rows and people are left after each sample rule, to report the selection.

    The counts are those kept by `store` (the panel's data and rules). One more entry is added if
    small waves were dropped from `shard` (the rows that are used).
    """
    if (rows := len(shard.values)) < store.account[-1].rows:
        return (*store.account, Entry(LARGE_WAVES, rows, shard.rows.n_people))
    return store.account


@dataclass(frozen=True, eq=False)
class ResultSample:
    """The sample behind a result, with its disclosure policy.

    `account` lists the rows and people left after each sample rule. `panel` is None in a result
    that was loaded from a file.
    """

    account: tuple[Entry, ...]
    panel: Panel | None
    disclosure: DisclosurePolicy

    @property
    def panel_at_hand(self) -> Panel | None:
        """The panel, or None if the result was loaded or its register's files have gone.

        Of several implicates it is the first, which shows who is in the sample.
        """
        if self.panel is None or not store_of(self.panel).is_available:
            return None
        return first_implicate(self.panel)


@dataclass(frozen=True, eq=False)
class ModelSample(ResultSample):
    """A sample with the sums by cohort and year that a decomposition averages over."""

    shown_sums: ShownSums
    outcome: int = 0  # The position of the outcome that is shown, where there are several.
    saved_columns: dict[str, dict[str, str]] = field(default_factory=dict)

    @classmethod
    def of_moments(cls, moments: Moments) -> "ModelSample":
        """Describe the sample from which the sample moments were taken."""
        panel = moments.source.panel if moments.source else None
        return cls(moments.account, panel, moments.disclosure, moments.shown_sums)

    @property
    def outcome_columns(self) -> dict[str, dict[str, str]]:
        """The columns from which each outcome was made, by role. A single outcome's name is ""."""
        if self.panel is None:
            return self.saved_columns
        return {
            name: {role: column for role in _OUTCOME_ROLES if (column := getattr(each.roles, role))}
            for name, each in stores_by_outcome(store_of(self.panel)).items()
        }

    @property
    def sample_key(self) -> object:
        """A hashable key that is equal for all results of one panel."""
        return tuple(e for e in self.account if e.rule != LARGE_WAVES), self.section.has_ages

    @property
    def section(self) -> CrossSection:
        """The counts and sums of residuals' powers by cohort and wave, as exact as they are known.

        They are of the outcome that is shown. Results display `shown_section` instead, which
        protects confidentiality by obeying the minimum count of people.
        """
        return self.shown_sums.section.each[self.outcome]

    def showing(self, outcome: str) -> "ModelSample":
        """Return a copy in which the named outcome is the one that is shown."""
        require_choice("outcome", outcome, self.section.outcomes)
        return replace(self, outcome=self.section.outcomes.index(outcome))

    def shown_by(self, model: Model) -> "ModelSample":
        """Return the sample, set so that tables and figures are of the model's first outcome."""
        return self.showing(model.outcomes[0]) if self.section.outcomes else self

    @cached_property
    def shown_section(self) -> CrossSection:
        """The counts and sums of residuals' powers by cohort and wave, as results may display them.

        They are of the outcome that is shown. Small groups are pooled or hidden, for
        confidentiality.
        """
        return self._whole_shown.each[self.outcome]

    @property
    def _whole_shown(self) -> CrossSection:
        """Every outcome's sums by cohort and wave, with small groups hidden for confidentiality.

        They may be pooled instead of hidden. A loaded result already holds them in that form.
        """
        return self.shown_sums.section if self.panel is None else self.shown_sums.shown_section

    @property
    def age_groups(self) -> AgeGroups | None:
        """The age groups of the fit's design, or None if it has none."""
        return self.shown_sums.age_groups

    def saved_state(self) -> Content:
        """Return the sample's part of a saved file, which has only the sums that may be shown."""
        return {
            "cross_section": write_section(self._whole_shown),
            "outcome": self.outcome,
            "outcome_columns": self.outcome_columns,
            "age_groups": self.age_groups,
            "account": self.account,
            "min_count": self.disclosure.min_count,
        }

    @classmethod
    def restored(cls, content: Content) -> "ModelSample":
        """Rebuild the sample, without its panel, from what `saved_state` returned."""
        groups = content["age_groups"] and tuple(map(tuple, content["age_groups"]))
        disclosure = DisclosurePolicy(content["min_count"])
        shown_sums = ShownSums(read_section(content["cross_section"]), disclosure, groups)
        account = read_account(content["account"])
        outcome, columns = content.get("outcome", 0), content.get("outcome_columns", {})
        return cls(account, None, disclosure, shown_sums, outcome, columns)
