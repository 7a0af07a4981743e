"""The recorded results in bench/recorded, and the manual's tables that are generated from them.

A table stands in a page between `<!-- recorded: NAME -->` and `<!-- end -->`. Run
`python -m bench.pages` to write them all again, after a change to a heading below.
"""

import json
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from earndyn.support.files import write_text

RECORDED = Path(__file__).with_name("recorded")
PAGES = [Path(__file__).parents[1] / "docs" / name for name in ("performance.md", "validation.md")]
_TABLE = re.compile(r"(<!-- recorded: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)

# A column's heading, and its format or a function that formats one cell.
Column = tuple[str, str | Callable[[Any], str]]
_SPEED = {"work": "Work", "ours": "earndyn", "against": "Compared with", "result": "Result"}
_RATE, _CODE = "{:.1%}", "`{}`"
_CASE = {"model": "Model", "waves": "Waves", "people": "People"}


def _lowest(cell: str) -> str:
    """Format a coverage rate and its quantity, as in "94% (`persistent.rho`)"."""
    rate, _, name = cell.partition(" ")
    return f"{rate} (`{name}`)" if name else rate


def _weights(cell: str) -> str:
    """Replace the argument "efficient" by the manual's name for those weights."""
    return cell.replace("efficient", "normal-theory")


_CALIBRATION: dict[str, str | Column] = {
    "sampler": "Sampler",
    "parameter": ("Parameter", _CODE),
    "within_90_percent": ("Coverage of 90% intervals", _RATE),
    "uniformity_pvalue": ("p-value of uniform ranks", "{:.2f}"),
}
# By table: the columns that it shows, in order. A name that is not here is a table of speeds.
COLUMNS: dict[str, dict[str, str | Column]] = {
    "long": {"work": "Work", "ours": "Time and peak memory", "against": "Compared with"},
    "limits": {"work": "Input", "ours": "Time to refuse", "result": "Peak memory"},
    "interrupts": {"work": "Work", "ours": "Longest wait", "against": "Compared with"},
    "throughput": {
        "Model": "Model",
        "Estimator": ("Estimator", _weights),
        **{name: name for name in ("1 thread", "2 threads", "Serial share", "64 cores, projected")},
    },
    "record": {
        **_CASE,
        "model": ("Model", _weights),
        "panels": "Panels",
        "parameters": "Parameters",
        "bands": "Components",
        "lowest": ("Lowest", _lowest),
        "lowest_or_warned": "Or warned",
        "band_length": ("Length", "{:.3f}"),
        "weak": "Weak",
        "warned": "Doubtful",
    },
    "gaps": {
        **_CASE,
        "gap_error": ("Root mean squared error", "{:.3f}"),
        "gap_coverage": "Coverage",
    },
    "surveys": {
        "survey": "Survey",
        "model": "Model",
        "people": "People",
        "samples": "Samples",
        "interval": "Interval",
        "parameters": "Parameters",
        "bands": "Components",
        "lowest": ("Lowest", _lowest),
        "warned": "Doubtful",
    },
    "rho": {
        "people": "People",
        "estimator": ("Estimator", _weights),
        "error": ("Root mean squared error", "{:.3f}"),
        "symmetric_coverage": ("Usual interval covers", "{:.0%}"),
        "coverage": ("`conf_int` covers", "{:.0%}"),
        "length": ("Length of `conf_int`", "{:.2f}"),
        "compare_rejects": ("`compare` rejects", _RATE),
    },
    "bootstrap": {
        "quantity": "Quantity",
        "analytic_coverage": ("Usual interval covers", "{:.0%}"),
        "bootstrap_coverage": ("Bootstrap interval covers", "{:.0%}"),
        "bootstrap_over_analytic": ("Bootstrap over sandwich standard error", "{:.2f}"),
    },
    "rejections": {
        "test": ("Test", _CODE),
        "null": "Null hypothesis",
        "null_is_true": ("Null is true", lambda cell: "yes" if cell else "no"),
        "rejected": ("Rejected", _RATE),
    },
    "hausman": {
        **_CASE,
        "efficient": "Normal-theory: all",
        "efficient, one parameter": "Normal-theory: one",
        "likelihood": "Likelihood: all",
        "likelihood, one parameter": "Likelihood: one",
        "weights warned of": "Weights warning",
        "misspecified advised": "Misfit advice",
    },
    "groups": {
        "case": "Groups",
        "All": ("All parameters", _RATE),
        "Rho": ("Rho", _RATE),
        "Transitory variance": ("Transitory variance", _RATE),
    },
    "splits": {
        "case": "Groups",
        "All": ("All parameters", _RATE),
        "Skill": ("Variance of skill", _RATE),
        "Transitory variances": ("Transitory variances", _RATE),
    },
    "misfit": {
        "model": ("Model", _CODE),
        "sandwich": "Default sandwich",
        "misspecified": '`cov_type="misspecified"`',
        "bootstrap": "Bootstrap",
    },
    "shrinkage": {
        "corrected": ("`correct_shrinkage`", _CODE),
        **{
            name: (name.title(), "{:.2f}") for name in ("skill", "permanent", "transitory", "total")
        },
    },
    "design": {
        "case": "Case",
        "bias": ("Bias", _RATE),
        "coverage": ("Coverage", _RATE),
        "analytic": ("Analytic over true", "{:.2f}"),
        "bootstrap": ("Bootstrap over true", "{:.2f}"),
    },
    "answers": {
        "model": "Model",
        "quantity": "Quantity",
        "fit": ("Fit", _RATE),
        "bootstrap": ("Bootstrap", _RATE),
        "unbounded": ("Fit without bounds", _RATE),
    },
    "surfaces": {
        "process": "Process",
        "mean": ("Mean error", "{:.3f}"),
        "largest": ("Largest error of a panel", "{:.3f}"),
        "worst_cell": ("Worst cell", "{:.2f}"),
    },
    "linearity": {
        "process": "Process",
        "panels": "Panels",
        "rejected": ("Test rejects", _RATE),
        "coverage": ("Cells covered", _RATE),
        "lowest": ("Least covered cell", "{:.0%}"),
        "mean_covered": ("Mean persistence covered", "{:.0%}"),
        "error": ("Error of the surface", "{:.3f}"),
        "warned": ("Warned", "{:.0%}"),
    },
    "simulated-recovery": {
        "parameter": ("Parameter", _CODE),
        "truth": ("Truth", "{:.3f}"),
        "rmse": ("Root mean squared error", "{:.3f}"),
        "length": ("Length of the interval", "{:.3f}"),
        "coverage": ("Coverage", "{:.0%}"),
    },
    "simulated-paper": {
        "seed": ("Seed", "{:.0f}"),
        "fit": ("Objective of the fit", "{:.2f}"),
        "published": ("At the published values", "{:.2f}"),
        "sd": ("Its deviation between sets", "{:.2f}"),
        "inside": ("Published values inside the intervals", "{:.0f} of 21"),
    },
    "rules": {
        "rules": "Rule",
        "parameter": ("Parameter", _CODE),
        "error": ("Default", "{:.2f}"),
        "bootstrap": ("Bootstrap", "{:.2f}"),
        "rules_taken_as_known": ("Rule ignored", "{:.2f}"),
    },
    "search": {
        "panels": "Panels",
        "as_low_as_60_starts": "Default search as low as 60 starts",
        "largest_excess_in_percent": ("Largest excess in the objective", "{:.3f}%"),
    },
    "estimators": {
        "shocks": "Shocks",
        "estimator": "Estimator",
        "profile.var_level": "Fixed effect's variance, 0.1",
        "persistent.rho": "Rho, 0.85",
        "persistent.var": "Persistent shock's variance, 0.035",
        "transitory.var": "Transitory variance, 0.07",
    },
    "calibration": _CALIBRATION,
    "sieve-calibration": _CALIBRATION,
    "sieve-recovery": {"measure": "Measure", "value": "Value"},
    "personal": {
        "parameter": ("Parameter", _CODE),
        "truth": ("Truth", "{:.1f}"),
        "estimate": ("Posterior mean", "{:.2f}"),
        "lower": ("2.5%", "{:.2f}"),
        "upper": ("97.5%", "{:.2f}"),
    },
    "arch": {
        "case": "Panels",
        "parameter": ("Parameter", _CODE),
        "bias": ("Bias", "{:z.3f}"),
        "rmse": ("Root mean squared error", "{:.3f}"),
        "coverage": ("Coverage", "{:.0%}"),
        "no ARCH rejected": ("Test rejects", "{:.0%}"),
        "lagged instruments": ("Lagged instruments", "{:.2f}"),
    },
    "outcomes": {
        "weights": ("Weights", _weights),
        "parameter": ("Parameter", _CODE),
        "bias": ("Bias", "{:z.3f}"),
        "spread": ("Standard deviation", "{:.3f}"),
        "coverage": ("Coverage", _RATE),
    },
}


def markdown_table(rows: Iterable[Iterable[str]]) -> str:
    """Return rows of text as a Markdown table, whose first row is the headings."""
    headings, *body = map(list, rows)
    lines = [headings, ["---"] * len(headings), *body]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _recorded(name: str) -> dict[str, Any]:
    """Return what was recorded under a name: the hardware, the settings and the rows."""
    return json.loads((RECORDED / f"{name}.json").read_text("utf-8"))


def _rows(name: str) -> list[dict[str, Any]]:
    """Return a table's rows. The gaps of priced skill are some rows of the study `record`."""
    if name == "gaps":
        return [row for row in _rows("record") if "cubic" in row["model"] and row["waves"] == "33"]
    return _recorded(name)["rows"]


def _machine() -> str:
    """Describe the machine and the libraries with which the speeds were recorded."""
    return (
        "The machine is a shared virtual one, with {cores} cores ({cpu}) and {memory_gb} GB of "
        "memory.\nThe software is {build}, with Python {python}, NumPy {numpy}, SciPy {scipy}, "
        "pandas {pandas} and JAX {jax}.\n"
    ).format(**_recorded("fits")["hardware"])


def generated(name: str) -> str:
    """Return the Markdown of the table with this name, from the recorded results."""
    if name == "machine":
        return _machine()
    columns = {
        key: (column, "{}") if isinstance(column, str) else column
        for key, column in COLUMNS.get(name, _SPEED).items()
    }
    forms = {k: form.format if isinstance(form, str) else form for k, (_, form) in columns.items()}
    body = [
        ["" if row[key] is None else form(row[key]) for key, form in forms.items()]
        for row in _rows(name)
    ]
    return markdown_table([[heading for heading, _ in columns.values()], *body])


def with_tables(page: str) -> str:
    """Return a page's text with each marked table generated again."""
    return _TABLE.sub(lambda marks: f"{marks[1]}\n{generated(marks[2])}\n{marks[3]}", page)


def write_pages() -> None:
    """Write the recorded results into the manual's pages."""
    for page in PAGES:
        write_text(page, with_tables(page.read_text("utf-8")))


if __name__ == "__main__":
    write_pages()
