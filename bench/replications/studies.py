"""Runs this folder's study files, as `earndyn run` does, and keeps the fits and their samples."""

import time
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from bench.replications.extract import psid_extract
from earndyn.cli.destination import Destination
from earndyn.cli.runner import Run
from earndyn.cli.study import read_study
from earndyn.support.files import WriteError

FOLDER = Path(__file__).parent
Progress = Callable[[str], None]


def load_study(name: str) -> Run:
    """Read the raw extract, and prepare the samples of the study file `name`.toml."""
    psid_extract()
    return Run.loaded(read_study(FOLDER / f"{name}.toml"), None)


def run_study(name: str, report_folder: Path | None = None, progress: Progress = print) -> Run:
    """Fit each model of a study file. With `report_folder`, save the fits and a report there."""
    run = load_study(name)
    destination = None if report_folder is None else Destination(report_folder)
    start = time.perf_counter()
    for model in run.estimate_each(destination):
        fit = run.results[model]
        state = f"verdict {fit.verdict.level}" if fit.converged else "DID NOT CONVERGE"
        progress(f"  {model}: {state} ({time.perf_counter() - start:.1f} s)")
        start = time.perf_counter()
    if destination is not None:
        progress("  Drawing the report's figures.")
        run.write_report(destination, {})
        if destination.has_failed:
            raise WriteError(f"Some of the results could not be written to {report_folder}.")
    return run


def published(name: str) -> pd.DataFrame:
    """Return one of the papers' tables from the folder `published`."""
    return pd.read_csv(FOLDER / "published" / f"{name}.csv", comment="#")
