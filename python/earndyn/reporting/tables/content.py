"""The content of a table of estimates, before any format: its rows, footer and notes.

A *family* is the parameters that differ only in their index, such as `transitory.var[1990]` and
`transitory.var[1991]`. A table *folds* a family by year or cohort into one row for its mean.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from earndyn.reporting.tables import naming
from earndyn.results.combinations import combined
from earndyn.results.contents import ModelContents, has_model
from earndyn.results.estimates import WIDENED, Estimates
from earndyn.results.model_estimates import ModelEstimates
from earndyn.results.model_free import ModelFreeEstimates
from earndyn.results.result import Result, contents_of
from earndyn.support.errors import EarndynError, listing, require_choice
from earndyn.support.text import decimals_for, fixed, in_words

COLUMNS = ["estimate", "std_error", "note", "lower", "upper"]
MEAN = "\N{DAGGER}"
_FLAGS = {"fixed": "fixed", "at bound": "bound", "not identified": "n.i."}
_USUAL_FOOTER = (
    "Estimator", "Weights", "People", "Observations", "Largest cell", "Moments", "Verdict",
)  # fmt: skip
_FEWEST_TO_FOLD = 3
Uncertainty = Literal["auto", "std_errors", "intervals"]


class Cell(NamedTuple):
    """One result's entry in a row. `is_mean` marks the mean of a folded family."""

    estimate: float = np.nan
    std_error: float = np.nan
    note: str = ""
    lower: float = np.nan
    upper: float = np.nan
    is_mean: bool = False


class Row(NamedTuple):
    """One parameter's row, with a cell for each result. It is printed as two lines."""

    name: str
    heading: str  # The component's heading on its first row, and otherwise empty.
    label: str
    symbol: str  # With its dollar signs.
    cells: Sequence[Cell]
    decimals: int
    uncertainty: Uncertainty  # What stands beneath the estimates.

    def upper_line(self) -> list[str]:
        """Return each result's estimate as text, with a dagger if it is a mean.

        Such a mean stands in for a parameter's separate values by year or cohort.
        """
        return [
            fixed(cell.estimate, self.decimals) + (MEAN if cell.is_mean else "")
            for cell in self.cells
        ]

    def _beneath(self, cell: Cell) -> str:
        """Return the text beneath an estimate: its standard error, its interval, or a flag.

        A flag, such as "(fixed)", stands in where there is no number to show.
        """
        wants_interval = self.uncertainty == "intervals" or (
            self.uncertainty == "auto" and cell.note == WIDENED
        )
        if wants_interval and not np.isnan(cell.lower):
            decimals = decimals_for([cell.upper - cell.lower], self.decimals - 1)
            return f"[{fixed(cell.lower, decimals)}, {fixed(cell.upper, decimals)}]"
        if self.uncertainty != "intervals" and not np.isnan(cell.std_error):
            return f"({fixed(cell.std_error, self.decimals)})"
        return f"({_FLAGS[cell.note]})" if cell.note in _FLAGS else ""

    def lower_line(self) -> list[str]:
        """Return the text beneath each result's estimate: a standard error, interval or flag."""
        return list(map(self._beneath, self.cells))

    @property
    def stub(self) -> str:
        """The text of the row's first column: its label, and then its symbol."""
        return f"{self.label} {self.symbol}".strip()


@dataclass(frozen=True, eq=False)
class Content:
    """Everything that a table shows, ready for the writer of any format.

    Labels, the caption and the notes may hold $mathematics$. The columns' names and the footer's
    cells are only ever text. `label` is the key by which LaTeX refers to the table.
    """

    columns: Sequence[str]
    rows: Sequence[Row]
    footer: Mapping[str, Sequence[str]]
    caption: str
    label: str
    notes: str


def component_order(results: Iterable[Result]) -> list[str]:
    """Return the names of all the results' components, in the order in which tables list them.

    A component that earlier models lack goes before the next one of its own model.
    """
    components: list[str] = []
    for result in results:
        place = len(components)
        for component in dict.fromkeys(
            naming.parts_of(name)[0] for name in result.params.index[::-1]
        ):
            if component not in components:
                components.insert(place, component)
            place = components.index(component)
    return components


def chosen_names(results: Mapping[str, Result], parameters: Sequence[str] | None) -> list[str]:
    """Return the full names of the parameters that the table shows, in order.

    Each entry of `parameters` is a parameter, a family or a component. None chooses each result's
    main ones, ordered by component.
    """
    names = list(dict.fromkeys(name for result in results.values() for name in result.params.index))
    families = list(dict.fromkeys(name.partition("[")[0] for name in names))
    components = component_order(results.values())
    if parameters is None:
        main = {
            name for each in results.values() for name in contents_of(each).estimates.main_names
        }
        names = [name for name in names if name in main]
        parameters = sorted(families, key=lambda name: components.index(naming.parts_of(name)[0]))
    for name in parameters:
        require_choice("parameter", name, [*families, *names, *components])
    return list(
        dict.fromkeys(
            name
            for wanted in parameters
            for name in names
            if wanted in (name, name.partition("[")[0], name.partition(".")[0])
        )
    )


def _foldable_families(result: ModelContents, names: Sequence[str]) -> dict[str, list[str]]:
    """Return the sets of yearly or cohort parameters that a table can shorten to one mean each.

    The dict maps each family (one parameter that varies by year or cohort) to its members' names. A
    family qualifies if it has at least three members, all of which are among `names`.
    """
    paths: dict[str, list[str]] = {}
    for parameter in result.estimates.dated_model.parameters:
        if parameter.path:
            paths.setdefault(parameter.path, []).append(parameter.name)
    return {
        path: members
        for path, members in paths.items()
        if len(members) >= _FEWEST_TO_FOLD and set(members) <= set(names)
    }


def _mean_cell(result: ModelContents, members: Sequence[str]) -> Cell:
    """Return the cell for the mean of the named parameters, with its standard error and interval.

    Members that are not identified are left out, unless none is identified.
    """
    estimates = result.estimates
    dated_model = estimates.dated_model
    positions = [
        dated_model.position[name] for name in members if not np.isnan(result.params[name])
    ]
    positions = [i for i in positions if estimates.identified[i]] or positions
    # A trend before the first wave has a year of its own, which is no wave.
    in_waves = [
        i for i in positions if dated_model.parameters[i].year in dated_model.calendar.waves
    ]
    positions = in_waves if len(in_waves) == len(positions) - 1 else positions
    if not positions:
        return Cell(note="not identified")
    weights = np.isin(np.arange(len(dated_model.names)), positions)[None] / len(positions)
    limits = estimates.space.limits[0, positions].min(), estimates.space.limits[1, positions].max()
    value, std_error, lower, upper, widened = np.ravel(combined(result, weights, limits=limits))
    if estimates.space.fixed[positions].all():
        return Cell(value, note="fixed", is_mean=True)
    is_bound = estimates.space.at_bound(estimates.working)[positions].all()
    note = "at bound" if is_bound else WIDENED if widened else ""
    return Cell(value, std_error, note, lower, upper, True)


def _cells(
    results: Mapping[str, Result], tidy: Mapping[str, pd.DataFrame], folds: bool
) -> tuple[list[str], list[dict[str, Cell]]]:
    """Return the row names of a table of estimates, and each result's entries by row name.

    `tidy` holds each result's table of estimates. With `folds`, a parameter that varies by year or
    cohort is shown as one row with its mean, to keep the table short.
    """
    names = list(next(iter(tidy.values())).index)
    columns = []
    folded: dict[str, str] = {}
    for label, result in results.items():
        estimates = tidy[label][tidy[label].index.isin(result.params.index)]
        cells = {name: Cell(*row) for name, *row in estimates[COLUMNS].itertuples()}
        contents = contents_of(result)
        if folds and has_model(contents):
            for path, members in _foldable_families(contents, names).items():
                cells = {name: cell for name, cell in cells.items() if name not in members}
                cells[path] = _mean_cell(contents, members)
                folded |= dict.fromkeys(members, path)
        columns.append(cells)
    rows = dict.fromkeys(row for name in names for row in (folded.get(name, name), name))
    return [row for row in rows if any(row in cells for cells in columns)], columns


def _text_and_index(texts: Mapping[str, str], name: str) -> tuple[str | None, str]:
    """Look up the user's label or symbol for a parameter, and return it with any index to add.

    For "transitory.var[1990]", an entry of `texts` under that full name comes first, with the index
    "". Otherwise the entry of its family, "transitory.var", is returned with the index "1990". The
    text is None if `texts` has neither.
    """
    if name in texts:
        return texts[name], ""
    return texts.get(name.partition("[")[0]), naming.parts_of(name)[2]


def _usual_label(name: str, estimates: Estimates) -> str:
    """Return a parameter's name in words, or the name itself if its estimator has no words."""
    if isinstance(estimates, ModelEstimates):
        return naming.label(name, estimates.dated_model.model)
    row_labels = estimates.row_labels if isinstance(estimates, ModelFreeEstimates) else {}
    words, index = _text_and_index(row_labels, name)
    return name if words is None else naming.with_index(words, index)


def _symbol(
    name: str, estimates: Estimates, user_symbols: Mapping[str, str], cells: Sequence[Cell]
) -> str:
    """Return a parameter's LaTeX symbol between dollar signs, or "" if it has none.

    The user's symbol comes before that of the model's paper. The paper's symbol takes the subscript
    t where the row's `cells` are means over years.
    """
    symbol, index = _text_and_index(user_symbols, name)
    if symbol:
        symbol = symbol.strip("$")
        return "$" + naming.with_subscript(f"{{{symbol}}}_{{.}}" if index else symbol, index) + "$"
    if symbol is not None or not isinstance(estimates, ModelEstimates):
        return ""
    if symbol := naming.symbols_of(estimates.dated_model.model).get(name.partition("[")[0]):
        index = index if re.fullmatch(r"[\d,]*", index) else ""
        is_yearly = {cell.is_mean for cell in cells if not np.isnan(cell.estimate)} == {True}
        subscript = ",".join(filter(None, [index, "t" if is_yearly else ""]))
        return f"${naming.with_subscript(symbol, subscript)}$"
    return ""


def rows_of(
    results: Mapping[str, Result],
    tidy: Mapping[str, pd.DataFrame],
    folds: bool,
    digits: int,
    labels: Mapping[str, str] | None,
    symbols: Mapping[str, str] | None,
    uncertainty: Uncertainty,
) -> list[Row]:
    """Build the rows of a table of estimates, with headings, labels, symbols, cells and decimals.

    `tidy` holds each result's table of estimates. With `folds`, a parameter that varies by year is
    shown as one row with its mean. `labels` and `symbols` hold the user's overrides. None for
    `labels` shows the parameters' own names, and None for `symbols` shows no symbols.
    """
    names, columns = _cells(results, tidy, folds)
    all_estimates = [contents_of(result).estimates for result in results.values()]
    rows = []
    last_component = None
    for name in names:
        cells = [column.get(name, Cell()) for column in columns]
        estimates = next(each for each, column in zip(all_estimates, columns) if name in column)
        component = naming.parts_of(name)[0]
        heading, label = "", name
        if labels is not None:
            if component != last_component and isinstance(estimates, ModelEstimates):
                heading = labels.get(component, naming.heading(component))
            words, index = _text_and_index(labels, name)
            label = (
                _usual_label(name, estimates) if words is None else naming.with_index(words, index)
            )
        symbol = "" if symbols is None or "$" in label else _symbol(name, estimates, symbols, cells)
        sizes = np.nan_to_num([(cell.estimate, cell.std_error) for cell in cells])
        # Whoever asks for fewer than usual wants one digit, and not two.
        decimals = decimals_for(np.abs(sizes).max(axis=0) * (10 if digits < 4 else 1), digits)
        rows.append(Row(name, heading, label, symbol, cells, decimals, uncertainty))
        last_component = component
    return rows


def facts_of(results: Mapping[str, Result]) -> pd.DataFrame:
    """Return every line that the footer can show, such as "People", with a column per result."""
    facts = [
        {
            "Estimator": contents_of(result).estimates.title_in_text,
            "Years": "{}-{}".format(*contents_of(result).estimates.year_range),
            **contents_of(result).facts(),
            "Verdict": result.verdict.level,
        }
        for result in results.values()
    ]
    return pd.DataFrame(facts, index=list(results)).T.fillna("")


def footer_of(facts: pd.DataFrame, wanted: Sequence[object] | None) -> dict[str, list[str]]:
    """Return the footer's rows by label, each with a cell of text for every result.

    Each item of `wanted` is the name of a row of `facts`, or a dict of the user's own rows. None
    gives the usual rows, with the years if they differ and convergence if a fit failed.
    """
    if wanted is None:
        wanted = [name for name in _USUAL_FOOTER if name in facts.index]
        if facts.loc["Years"].nunique() > 1:
            wanted.append("Years")
        if "Converged" in facts.index and (facts.loc["Converged"] == "NO").any():
            wanted.append("Converged")
    footer = {}
    for item in wanted:
        if not isinstance(item, Mapping):
            require_choice("footer", item, facts.index.tolist())
            footer[str(item)] = facts.loc[item].tolist()
            continue
        for name, cells in item.items():
            if not isinstance(cells, list | tuple) or len(cells) != facts.shape[1]:
                raise EarndynError(
                    f"The footer's row {name!r} needs a list with a cell for each column."
                )
            footer[str(name)] = [
                fixed(cell, decimals_for([cell], 3))
                if isinstance(cell, float)
                else " ".join(str(cell).split())
                for cell in cells
            ]
    return footer


def base_years(results: Mapping[str, Result]) -> list[str]:
    """Return a sentence that states the results' base years, in a list (empty if none has one).

    Prices and loadings, and the variances that they scale, are in the base year's units.
    """
    names: dict[int, list[str]] = {}
    for name, result in results.items():
        contents = contents_of(result)
        scales = contents.estimates.dated_model.scales if has_model(contents) else []
        for year in {scale.base_year for scale in scales}:
            names.setdefault(year, []).append(name.replace("$", ""))
    if len(names) < 2:
        return [f"The base year is {year}." for year in names]
    return [f"Base years differ: {'; '.join(f'{y} in {in_words(n)}' for y, n in names.items())}."]


def usual_notes(rows: Sequence[Row], facts: pd.DataFrame, uncertainty: Uncertainty) -> str:
    """Return the notes beneath the table that explain its parentheses, brackets and marks."""
    cells = [cell for row in rows for cell in row.cells]
    beneath = "".join(text for row in rows for text in row.lower_line())
    std_error_kinds = facts.loc["Standard errors"]
    kinds = [
        kind if std_error_kinds.nunique() == 1 else f"{in_words(columns.index)}: {kind}"
        for kind, columns in std_error_kinds.groupby(std_error_kinds, sort=False)
    ]
    source = "; ".join(kinds).replace("$", "")
    labels = [row.label for row in rows]
    understated = [
        row.label if labels.count(row.label) == 1 else f"{row.label} ({row.name})"
        for row in rows
        if any(cell.note == WIDENED for cell in row.cells)
    ]
    sentences = {
        f"Standard errors in parentheses ({source}).": uncertainty != "intervals",
        f"95% intervals in brackets ({source}).": uncertainty == "intervals",
        "Brackets hold a 95% interval, where the standard error would mislead.": (
            uncertainty == "auto" and "[" in beneath
        ),
        f"Standard errors understate the uncertainty of: {listing(understated, 5)}.": (
            uncertainty == "std_errors" and bool(understated)
        ),
        f"{MEAN} Mean of the estimates by year (or cohort).": any(cell.is_mean for cell in cells),
        "bound: the estimate is at a bound.": "bound" in beneath,
        "n.i.: not identified.": "n.i." in beneath,
    }
    return " ".join(text for text, applies in sentences.items() if applies)
