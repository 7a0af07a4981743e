"""The work of each command, in a function that takes parsed flags and returns the exit status."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from earndyn import _core
from earndyn.cli import throughput
from earndyn.cli.check import installation, known_answers
from earndyn.cli.demo import run_demo
from earndyn.cli.destination import Destination
from earndyn.cli.draft import draft_study
from earndyn.cli.loading import load_samples
from earndyn.cli.output import (
    Printer,
    as_json,
    print_comparison,
    print_json,
    say,
    show,
    table_records,
)
from earndyn.cli.runner import TITLE, Run, checks_of, connected, described, require_drawable
from earndyn.cli.settings import settings_from
from earndyn.cli.study import CHECKS, FITS, Study, read_study
from earndyn.data.layouts.files import files_of
from earndyn.data.readers.zips import zip_above
from earndyn.model.example import example_survey, men
from earndyn.moments.design import Design
from earndyn.moments.sample import SampleMoments, sample_moments
from earndyn.reporting.page.files import report_lock
from earndyn.reporting.page.sections import Extras
from earndyn.results.groups import Groups, labelled
from earndyn.results.result import contents_of
from earndyn.storage.files import save
from earndyn.storage.listing import listed_result, listing_text
from earndyn.support.disclosure import USUAL_MIN_COUNT
from earndyn.support.errors import EarndynError, require_whole
from earndyn.support.files import atomic_file, require_writable, write_text
from earndyn.support.runtime import build_line, thread_count
from earndyn.support.text import aligned, how_many, paragraph

DONE = 0
NOT_CONVERGED = WRONG_ANSWER = 1
BAD_INPUT = 2
NOT_WRITTEN = 3
INTERRUPTED = 130
_FEWEST_TO_BENCH = 1000


@contextmanager
def _destination(study: Study) -> Iterator[Destination | None]:
    """Yield the study's output folder, locked against other runs, or None if it has none.

    The folder and every checkpoint are first checked to be writable, so that no work is wasted.
    """
    sections = (study[name] for name in ("bootstrap", *FITS))
    for settings in (*sections, *(plan.options for plan in study.models.values())):
        if "checkpoint" in settings:
            require_writable(study.path(settings["checkpoint"]))
    directory = study["output"].get("directory")
    if directory is None:
        yield None
        return
    folder = study.path(directory)
    with report_lock(folder / "report.html"):
        yield Destination(folder, study["compute"].get("threads"))


def _check_records(checks: dict[str, Any]) -> dict[str, Any]:
    """Return the tables of each model-free estimator's result, as records for JSON."""
    return {name: table_records(check) for name, check in checks.items()}


def _print_model(run: Run, model: str, printer: Printer) -> None:
    """Print one model's result, or each group's result followed by a comparison of the groups."""
    fitted = run.results[model]
    for label, result in (labelled(fitted) if isinstance(fitted, Groups) else {"": fitted}).items():
        name = run.name_of(model, label)
        if label or len(run.samples) > 1:
            show(f"== {name} ==\n")
        printer.result(result, run.candidates.get(name))
    if isinstance(fitted, Groups) and len(fitted) > 1:
        show(f"== {run.name_of(model, 'the groups compared')} ==\n")
        print_comparison(fitted)


def _carry_out(study: Study, wants_json: bool, by_name: bool) -> int:
    """Run a study from loading the data to writing the report, and return the exit status.

    Results are printed as text, or as one JSON object if `wants_json`. With `by_name`, that object
    has an entry for each model. Otherwise it holds the fields of the only model.
    """
    with _destination(study) as destination, connected(study) as executor:
        run = Run.loaded(study, executor)
        if "published" in study.sections and isinstance(run.data, SampleMoments):
            say(run.data.possible)
        run.require_no_differencing()
        checks = checks_of(study, run.data)
        for check in () if wants_json else checks.values():
            show(check.summary() + "\n")
        printer, is_unanswered = Printer(), False
        try:
            for model in run.estimate_each(destination):
                if not wants_json:
                    _print_model(run, model, printer)
            for name in run.fit_sections(destination):
                if not wants_json:
                    show(run.fits[name].summary() + "\n")
            for name, error in () if run.is_interrupted else run.answer_each():
                if error is not None:
                    is_unanswered = True
                    say(f"Error: In [{name}]: {error}")
                elif not wants_json:
                    show(run.answers[name].summary() + "\n")
        finally:  # Also if a later model fails.
            if wants_json and (run.results or run.fits or (checks and by_name)):
                records = {name: as_json(result) for name, result in run.results.items()}
                print_json(
                    (records if by_name else next(iter(records.values())))
                    | _check_records(checks | run.fits | run.answers)
                )
        if run.is_interrupted:
            return INTERRUPTED
        if destination is not None:
            run.write_report(destination, checks)
    if destination is not None and destination.has_failed:
        return NOT_WRITTEN
    if is_unanswered:
        return BAD_INPUT
    converged = all(contents_of(result).estimates.converged for result in run.each_result)
    return DONE if converged else NOT_CONVERGED


def fit_command(arguments: Namespace) -> int:
    """Run `earndyn fit` or `earndyn bootstrap`: estimate the one model that the flags describe."""
    settings = settings_from(arguments, with_model=True)
    if arguments.command == "bootstrap":
        (model,) = settings["models"].values()
        if model.get("estimator") in ("gibbs", "metropolis", "sieve"):
            raise EarndynError(
                "A posterior is not bootstrapped: its draws give the intervals. Use earndyn fit."
            )
        settings["bootstrap"] = {"seed": model.get("seed", 0), **settings.get("bootstrap", {})}
    return _carry_out(Study.of(settings), arguments.json, by_name=False)


def run_command(arguments: Namespace) -> int:
    """Run `earndyn run`: carry out a study file."""
    study = read_study(arguments.study)
    if not study.models and not (CHECKS | FITS).keys() & study.sections:
        raise EarndynError(
            'The study has no model. Add one, such as [models.rip] with preset = "rip".'
        )
    return _carry_out(study, arguments.json, by_name=True)


def _load_panel(study: Study, executor: object) -> Any:
    """Load and prepare the study's panel, or its groups, and refuse a file of moments."""
    (data,) = load_samples([study], executor)
    if isinstance(data, SampleMoments):
        raise EarndynError("This command needs the panel itself, not saved moments.")
    return data


def moments_command(arguments: Namespace) -> int:
    """Run `earndyn moments`: save a panel's sample moments, and a listing for an output checker."""
    settings = settings_from(arguments, with_model=False)
    settings["data"].setdefault("min_count", USUAL_MIN_COUNT)
    study = Study.of(settings)
    if "groups" in study["sample"]:
        raise EarndynError(
            "A file of moments holds one sample. Save each group's moments separately, with "
            "--where."
        )
    data_paths = files_of(study.data_paths).paths
    if arguments.out.resolve() in [(zip_above(path) or path).resolve() for path in data_paths]:
        raise EarndynError(
            "--out names the data file itself. Choose another name, such as moments.earndyn."
        )
    require_writable(arguments.out)
    design = Design(**study["design"])
    with connected(study) as executor:
        panel = _load_panel(study, executor)
        moments = sample_moments(
            panel, design, threads=study["compute"].get("threads"), covariance=arguments.covariance
        )
    show(moments.account.to_string(index=False))
    save(moments, arguments.out)
    listing_path = arguments.out.with_name(f"{arguments.out.stem}_listing.csv")
    write_text(listing_path, listing_text([listed_result(arguments.out.name, moments)]))
    show(
        f"\nWrote {how_many(len(moments.table), 'cell')} of at least "
        f"{how_many(moments.design.min_count, 'person', 'people')} to {arguments.out}, and a "
        f"listing for the output checker to {listing_path}."
    )
    if not arguments.covariance:
        say("A fit from this file will have no standard errors. To get them, add --covariance.")
    return DONE


def describe_command(arguments: Namespace) -> int:
    """Run `earndyn describe`: show descriptive statistics that need no model."""
    study = Study.of(settings_from(arguments, with_model=False))
    with _destination(study) as destination:
        return _describe(study, destination, arguments.json)


def _describe(study: Study, destination: Destination | None, wants_json: bool) -> int:
    """Print the descriptives and model-free estimates, write any report, and return the status."""
    panel = _load_panel(study, None)
    require_drawable(study, panel)
    description = described(study, panel)
    checks = checks_of(study, panel)
    if wants_json:
        print_json(table_records(description) | _check_records(checks))
    else:
        show(description.summary(), *(check.summary() for check in checks.values()))
    if destination is None:
        return DONE
    destination.write_report(
        {}, description, TITLE, Extras({}, checks, study["output"].get("since"))
    )
    return NOT_WRITTEN if destination.has_failed else DONE


def init_command(arguments: Namespace) -> int:
    """Run `earndyn init`: write a draft study file for a data file, without overwriting one."""
    reading = settings_from(arguments, with_model=False)["data"]
    if arguments.out.exists():
        raise EarndynError(
            f"{arguments.out} exists already, and was left as it is. Name another file with --out."
        )
    text, warning_texts = draft_study(reading, arguments.out)
    write_text(arguments.out, text)
    for warning in warning_texts:
        say(f"Warning: {warning}")
    show(f"Wrote {arguments.out}. Check its columns, then: earndyn run {arguments.out}")
    return DONE


def example_command(arguments: Namespace) -> int:
    """Run `earndyn example`: write the two simulated data files that the manual's examples use."""
    survey, stata = (arguments.out / name for name in ("survey.csv", "men.dta"))
    if taken := [path for path in (survey, stata) if path.exists()]:
        raise EarndynError(
            f"{taken[0]} exists already, and was left as it is. Name another folder with --out."
        )
    write_text(survey, example_survey().to_csv(index=False, lineterminator="\n"))
    with atomic_file(stata) as stream:
        men().to_stata(stream, write_index=False, data_label="Simulated")
    show(f"Wrote {survey}, a raw survey, and {stata}, a clean panel. Both are simulated.")
    return DONE


def bench_command(arguments: Namespace) -> int:
    """Run `earndyn bench`: time bootstraps of simulated data, and print replicates a second."""
    threads = thread_count(arguments.threads)
    people = require_whole("--people", arguments.people, _FEWEST_TO_BENCH)
    say(f"Timing bootstraps of {people:,} simulated people, in the CPU tier {_core.tier}.")
    rows = []
    for row in throughput.short_benchmark(people, threads):
        say(f"  {row['model']}, {row['estimator']}")
        rows.append(row)
    if arguments.json:
        print_json({"build": build_line(), "people": people, "rows": rows})
    else:
        show(
            "Replicates a second",
            throughput.shown(rows).to_string(index=False),
            *(
                paragraph("", text)
                for text in (throughput.LEGEND, *throughput.speed_warnings(rows))
            ),
        )
    return DONE


def check_command(arguments: Namespace) -> int:
    """Run `earndyn check`: describe the installation, and compare it with known answers."""
    show("\n".join(installation()))
    results = dict(known_answers())
    rows = [[title, f"FAILED: {fault}" if fault else "ok"] for title, fault in results.items()]
    show("\n".join(aligned(rows, left=(0, 1))))
    if not any(results.values()):
        show("Every answer is right.")
        return DONE
    say(
        "Error: Do not use this installation. Install earndyn again in a new virtual environment. "
        "If a check still fails, try it with EARNDYN_CPU_TIER=baseline and EARNDYN_ALGEBRA=eigen, "
        "and report the output above."
    )
    return WRONG_ANSWER


def demo_command(arguments: Namespace) -> int:
    """Run `earndyn demo`: fit a simulated panel and write a report."""
    return DONE if run_demo(arguments.out, arguments.people, arguments.seed) else NOT_CONVERGED
