"""Run benchmarks or Monte Carlo studies, print their tables, and write them to bench/results."""

import argparse
import dataclasses
import json
import os
import platform
import sys
import warnings
from importlib import metadata
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_info, threadpool_limits

import earndyn as ed
from bench import pages
from bench.speed import (
    algebra,
    beside_fit,
    files,
    fits,
    interrupts,
    kernels,
    likelihood,
    limits,
    processes,
    replicates,
    sieve,
    small_panel,
)
from bench.studies import (
    answers,
    arch,
    calibration,
    coverage,
    estimated_rules,
    estimators,
    groups,
    nonlinear,
    outcomes,
    record,
    recovery,
    rejections,
    search,
    simulated,
    survey_design,
    surveys,
)
from earndyn.support.files import write_text
from earndyn.support.runtime import build_line

SPEED = {
    "kernels": kernels.run,
    "algebra": algebra.run,
    "fits": fits.run,
    "replicates": replicates.run,
    "others": beside_fit.run,
    "report": beside_fit.run_report,
    "lavaan": small_panel.run,
    "likelihood": likelihood.run,
    "sieve": sieve.run_converging,
    "mixing": sieve.run_mixing,
    "nonlinear": processes.run_nonlinear,
    "simulated": processes.run_simulated,
    "file": files.run_file,
    "long": files.run_long,
    "register": files.run_register,
    "limits": limits.run_limits,
    "growth": limits.run_growth,
    "interrupts": interrupts.run,
}
# These give a table of their own.
TABLES = {"throughput": replicates.table}
STUDIES = {
    "record": record.record,
    "rho": record.rho,
    "bootstrap": coverage.coverage,
    "rejections": rejections.rejections,
    "hausman": rejections.hausman,
    "surveys": surveys.record,
    "misfit": surveys.misfit,
    "shrinkage": estimated_rules.shrinkage,
    "calibration": calibration.calibration,
    "estimators": estimators.estimators,
    "sieve-calibration": calibration.sieve_calibration,
    "sieve-recovery": recovery.recovery,
    "personal": recovery.personal,
    "arch": arch.record,
    "outcomes": outcomes.record,
    "groups": groups.record,
    "splits": groups.splits,
    "rules": estimated_rules.record,
    "search": search.record,
    "design": survey_design.record,
    "answers": answers.record,
    "surfaces": nonlinear.recovery,
    "linearity": nonlinear.inference,
    "simulated-recovery": simulated.recovery,
    "simulated-paper": simulated.papers_moments,
}


def hardware() -> dict[str, object]:
    cpu_info = Path("/proc/cpuinfo")
    models = (
        [
            line.partition(":")[2].strip()
            for line in cpu_info.read_text().splitlines()
            if "model name" in line
        ]
        if cpu_info.exists()
        else []
    )
    blas = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    versions = {package.name.lower(): package.version for package in metadata.distributions()}
    return {
        "cpu": next(iter(models), platform.processor()), "cores": os.cpu_count(),
        "memory_gb": round(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30),
        "system": platform.system(), "python": platform.python_version(), "build": build_line(),
        "blas_kernels": sorted({str(pool.get("architecture")) for pool in blas}),
        **{name: versions.get(name) for name in ("numpy", "scipy", "pandas", "jax")},
    }  # fmt: skip


def markdown(table: pd.DataFrame) -> str:
    cells = table.map(
        lambda cell: (
            "" if pd.isna(cell) else f"{cell:.3f}" if isinstance(cell, float) else str(cell)
        )
    )
    headings = [str(name).replace("_", " ") if "." not in name else name for name in table]
    return pages.markdown_table([headings, *cells.to_numpy()])


def speed_table(name: str, scale: float) -> pd.DataFrame:
    # One BLAS thread is what the one-thread rows need, and is faster for SciPy's small products.
    with threadpool_limits(1, "blas"):
        return pd.DataFrame([dataclasses.asdict(row) for row in SPEED[name](scale)])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help=f"speed: {', '.join(SPEED | TABLES)} (default: all); studies: {', '.join(STUDIES)}",
    )
    parser.add_argument(
        "--scale", type=float, default=1.0, help="shrinks the large panels, for a quick look"
    )
    parser.add_argument("--panels", type=int, help="simulated panels in a study")
    parser.add_argument(
        "--record",
        action="store_true",
        help="also keeps the results in bench/recorded, and writes them into the manual",
    )
    arguments = parser.parse_args()
    if arguments.record and (arguments.scale != 1 or arguments.panels):
        parser.error("the manual describes the default sizes, so --record takes no other")
    if unknown := set(arguments.names) - {*SPEED, *TABLES, *STUDIES}:
        parser.error(f"unknown: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", ed.EarndynWarning)
    print(json.dumps(hardware()), file=sys.stderr)
    for name in arguments.names or SPEED | TABLES:
        if name in SPEED:
            table = speed_table(name, arguments.scale)
            shown = table.drop(columns="numbers").assign(
                met=table["met"].map({True: "yes", False: "**missed**"})
            )
        elif name in TABLES:
            table = shown = TABLES[name]()
        else:
            study = STUDIES[name]
            table = shown = study(arguments.panels) if arguments.panels else study()
        print(markdown(shown), flush=True)
        results = Path(__file__).with_name("results")
        write_text(results / f"{name}.md", markdown(shown))
        content = {
            "hardware": hardware(),
            "settings": {"scale": arguments.scale, "panels": arguments.panels},
            "rows": json.loads(table.to_json(orient="records")),
        }
        for folder in [results, pages.RECORDED] if arguments.record else [results]:
            write_text(folder / f"{name}.json", json.dumps(content, indent=1) + "\n")
    if arguments.record:
        pages.write_pages()


if __name__ == "__main__":
    main()
