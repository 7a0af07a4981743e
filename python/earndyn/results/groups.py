"""Results by group, and the loop that makes them."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import pandas as pd

from earndyn.data.grouping import By, groups_of
from earndyn.data.panel import Panel, store_of
from earndyn.results.estimates import WIDENED
from earndyn.results.result import Result, contents_of
from earndyn.support.display import Summary, Tables, tables_html, tables_text
from earndyn.support.errors import (
    EarndynError,
    holding_warnings,
    listing,
    require_type,
    warn,
)
from earndyn.support.files import WriteError
from earndyn.support.messages import addressed
from earndyn.support.text import decimals_for, fixed

Item = TypeVar("Item")
Made = TypeVar("Made")


class Groups(Mapping[Any, Item]):
    """A mapping from each group to its fit, bootstrap or description.

    A key is the column's value, or the condition's name, or a tuple of those where they were
    crossed. A group's label also serves as its key. `table`, `figure`, `write_report`, `bootstrap`
    and `equality_test` take the whole mapping.
    """

    def __init__(
        self, items: Mapping[Any, Item], labels: Mapping[Any, str], panels: Mapping[Any, Panel]
    ) -> None:
        """Store each group's result, with the group's label and panel."""
        self._items = dict(items)
        self._labels = {key: labels[key] for key in items}
        self._panels = {key: panels[key] for key in items}

    def __getitem__(self, key: Hashable) -> Item:
        """Return the result of the group with this key or label."""
        if key not in self._items and key in self._labels.values():
            key = next(candidate for candidate, label in self._labels.items() if label == key)
        if key not in self._items:
            raise KeyError(
                f"There is no group {key!r}. The groups are {listing(map(repr, self), 20)}."
            )
        return self._items[key]

    def get(self, key: Hashable, default: Any = None) -> Any:
        """Return one group's item, or `default` if there is no such group.

        Parameters
        ----------
        key : hashable
            The group's key or label.
        default : optional
            Given in place of a missing group.
        """
        return super().get(key, default)

    def __getattr__(self, name: str) -> Any:
        """Refuse a result's attribute, with a hint to take one group's result first."""
        hint = (
            f" Choose one group first, as in groups[key].{name}."
            if not name.startswith("_")
            else ""
        )
        raise AttributeError(f"Groups have no {name!r}.{hint}")

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    @property
    def labels(self) -> dict[Any, str]:
        """Each group's name in tables and figures, which is the file's value label if any."""
        return dict(self._labels)

    @property
    def panels(self) -> dict[Any, Panel]:
        """Each group's panel, with the rules and the first stage done within it."""
        return dict(self._panels)

    def summary(self) -> str:
        """Return each group's own summary as text, one after another."""
        items: Any = labelled(self).items()
        return Summary("\n\n".join(f"== {name} ==\n\n{item.summary()}" for name, item in items))

    def _titled(self) -> Tables:
        """Return the tables that printing shows, by title: the groups' sizes and any estimates."""
        by_label = labelled(self)
        sizes = [(panel.n_people, panel.n_observations) for panel in self._panels.values()]
        sample = pd.DataFrame(sizes, list(by_label), ["people", "rows"])
        results = {name: item for name, item in by_label.items() if isinstance(item, Result)}
        if not results:
            return {"Groups": sample}
        cells = {
            name: _estimate_cells(contents.tidy().loc[contents.estimates.main_names])
            for name, contents in zip(results, map(contents_of, results.values()))
        }
        title = "Estimates, with (standard errors), or [95% intervals] where those would mislead"
        return {
            "Groups": sample.assign(
                verdict=[item.verdict.level for item in results.values()],
                std_errors=[
                    contents_of(item).facts()["Standard errors"] for item in results.values()
                ],
            ),
            title: pd.DataFrame(cells).fillna(""),
        }

    def __repr__(self) -> str:
        return tables_text(self._titled())

    def __str__(self) -> str:
        """Return the overview of the groups, or their full summaries if they have no overview."""
        is_short = all(isinstance(item, Result | Panel) for item in self.values())
        return repr(self) if is_short else self.summary()

    def _repr_html_(self) -> str:
        return tables_html(self._titled())


def _estimate_cells(tidy: pd.DataFrame) -> pd.Series:
    """Format each row of a `tidy` table as "estimate (standard error)".

    Where the interval was widened, it takes the place of the standard error. Where there is no
    standard error, the row's note does.
    """

    def cell(row: pd.Series) -> str:
        numbers = row["estimate"], row["std_error"]
        estimate, std_error = (fixed(value, decimals_for(numbers, 4)) for value in numbers)
        if row["note"] == WIDENED:
            bounds = (fixed(row[side], decimals_for(numbers, 4)) for side in ("lower", "upper"))
            return f"{estimate} [{', '.join(bounds)}]"
        return f"{estimate} ({std_error or row['note']})".removesuffix(" ()")

    return tidy.apply(cell, axis=1)


def labelled(groups: Groups[Item]) -> dict[str, Item]:
    """Return the groups' items in a dict by label, in place of by key."""
    return {label: groups[key] for key, label in groups.labels.items()}


def _addressed(text: str, names: list[str], n_groups: int) -> str:
    """Prefix a warning with the `names` of the groups that gave it, unless all groups did."""
    return addressed(f"In {'; '.join(names)}: " if len(names) < n_groups else "", text)


def for_each(groups: Groups[Item], work: Callable[[Item, str], Made]) -> Groups[Made]:
    """Call `work(item, label)` for each group, and return the results by group.

    Each warning is given once, with the groups that gave it, and an error names its group. The loop
    stops after a result that was interrupted.
    """
    results = {}
    labels_by_warning: dict[str, list[str]] = {}
    labels = groups.labels
    try:
        for key, label in labels.items():
            with holding_warnings() as warnings:
                try:
                    results[key] = work(groups[key], label)
                except WriteError:
                    raise
                except EarndynError as error:
                    raise EarndynError(f"In the group {label!r}: {error}") from error
            for text in dict.fromkeys(warnings):
                labels_by_warning.setdefault(text, []).append(label)
            if getattr(results[key], "interrupted", False):
                break
    finally:
        warn(*(_addressed(text, names, len(labels)) for text, names in labels_by_warning.items()))
    return Groups(results, labels, groups.panels)


def split_by(panel: Panel, by: By) -> Groups[Panel]:
    """Split a panel into one panel for each of the groups that `by` defines."""
    groups = {group.key: group for group in groups_of(panel, by)}
    labels = {key: group.label for key, group in groups.items()}

    def make(group: Any, label: str) -> Panel:
        """Return one group's panel, and give the data warnings that the whole panel lacks."""
        group_panel: Panel = group.panel(panel)
        if store_of(group_panel).whole is not None:  # A register warns when it is first used.
            warn(*(warning for warning in group_panel.warnings if warning not in panel.warnings))
        return group_panel

    panels = for_each(Groups(groups, labels, dict.fromkeys(groups, panel)), make)
    return Groups(panels, labels, panels)


Results = Result | Sequence[Result | Groups[Any]] | Mapping[Any, Any]


def named(results: Any, names: Sequence[str] | None = None, kinds: Any = Result) -> dict[str, Any]:
    """Return one result or a collection of them as a flat dict by label.

    Groups within a list or a dict are spread out. `names` replaces the labels, which are "(1)",
    "(2)" and so on for a list. Every result must be an instance of `kinds`.
    """
    if isinstance(results, Mapping):
        pairs = list((labelled(results) if isinstance(results, Groups) else results).items())
    else:
        items = list(results) if isinstance(results, Sequence) else [results]
        pairs = [(f"({number + 1})", item) for number, item in enumerate(items)]
    flat: list[tuple[Any, Any]] = []
    for name, item in pairs:
        if isinstance(item, Groups):
            prefix = f"{name}: " if len(pairs) > 1 else ""
            flat += [(prefix + label, member) for label, member in labelled(item).items()]
        else:
            flat.append((name, item))
    for _, item in flat:
        require_type(
            "A result", item, kinds, "Pass fits or bootstraps, in a list or by name in a dict."
        )
    given = [name for name, _ in flat] if names is None else names
    labels = [" ".join(str(label).split()) for label in given]
    if not flat or len(set(labels)) != len(flat) or len(labels) != len(flat):
        raise EarndynError("Pass at least one result, and a different name for each.")
    return {label: item for label, (_, item) in zip(labels, flat)}
