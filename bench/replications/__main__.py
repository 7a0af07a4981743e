"""Replicates Lochner and Shin (2014) and Moffitt and Zhang (2018) on a public PSID extract."""

import argparse
import sys
import textwrap
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import earndyn as ed
from bench.replications import (
    lochner_shin_findings,
    lochner_shin_prices,
    lochner_shin_tables,
    moffitt_zhang_causes,
    moffitt_zhang_tables,
    nonlinear_persistence,
)
from bench.replications.extract import psid_extract
from bench.replications.page import Section, write_figure, write_page
from bench.replications.studies import run_study
from earndyn.cli.output import Console
from earndyn.cli.runner import Run
from earndyn.support.files import require_writable

say = partial(print, flush=True)


def _sections(folder: Path) -> Iterator[Section]:
    """Run the studies in turn, and yield each comparison as soon as it is ready."""

    def reported(name: str) -> tuple[Run, str]:
        return run_study(name, folder / name, say), f"{name}/report.html"

    say("\n[1/5] Fitting the models of Lochner and Shin's Tables 1 and 2")
    run, report = reported("lochner_shin_tables")
    say("  The baseline model with other samples and estimators:")
    yield lochner_shin_tables.section(run, run_study("lochner_shin_variations", None, say), report)

    say("\n[2/5] Fitting the models behind Lochner and Shin's five findings")
    run, report = reported("lochner_shin_findings")
    write_figure(lochner_shin_findings.readme_figure(run), folder / "decomposition.png")
    yield lochner_shin_findings.section(run, report, say)
    yield lochner_shin_prices.section(run, report)

    say("\n[3/5] Fitting Moffitt and Zhang's model")
    yield moffitt_zhang_tables.section(*reported("moffitt_zhang"))

    say("\n[4/5] Varying that fit, and simulating from Moffitt and Zhang's estimates")
    yield moffitt_zhang_causes.section(run_study("moffitt_zhang_variations", None, say), say)

    say("\n[5/5] Fitting Arellano, Blundell and Bonhomme's model of nonlinear persistence")
    yield nonlinear_persistence.section(run.samples["linear"], folder / "nonlinear")


def replicate(folder: Path) -> Path:
    """Write the reports and the comparison with the papers to `folder`, and return that page."""
    say(f"PSID extract, with the expected hash: {psid_extract()}")
    require_writable(folder / "comparison.html")
    sections = []
    for section in _sections(folder):
        say(f"\n{section.title}")
        for result in section.results:
            say(textwrap.fill(result, 96, initial_indent="  ", subsequent_indent="    "))
        sections.append(section)
    return write_page(sections, folder)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.replications", description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=Path("earndyn-replication"), help="the folder for the results"
    )
    folder = parser.parse_args(arguments).out
    try:
        with warnings.catch_warnings():
            # The progress lines give each fit's verdict, and the reports hold its warnings.
            warnings.simplefilter("ignore", ed.EarndynWarning)
            page = replicate(folder)
    except ed.EarndynError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    say(f"\nOur tables and figures beside the papers': {page}")
    return 0


if __name__ == "__main__":
    Console.is_whole_program = True  # The reports may then draw their figures in other processes.
    sys.exit(main())
