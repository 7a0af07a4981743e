"""The `earndyn` command: its argument parser and its entry point."""

import argparse
import gc
import re
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from earndyn.cli import commands, flags
from earndyn.cli.output import Console, say, say_once
from earndyn.model.example import PEOPLE
from earndyn.support.categories import EarndynWarning
from earndyn.support.disclosure import USUAL_MIN_COUNT
from earndyn.support.errors import EarndynError, suggestion
from earndyn.support.files import UnwritableError, WriteError
from earndyn.support.runtime import build_line


class _Parser(argparse.ArgumentParser):
    """An argument parser with short error messages, which refuses conflicting repeats of a flag."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        """Build an argument parser that refuses a flag given twice with different values."""
        super().__init__(*arguments, **options)
        self.register("action", None, flags.Once)

    def error(self, message: str) -> NoReturn:
        """Print a usage error with a pointer to --help, and exit with the status for bad input."""
        self.exit(commands.BAD_INPUT, f"Error: {message}\nSee {self.prog} --help.\n")

    def parse_known_args(self, *arguments: Any, **options: Any) -> Any:
        """Parse the arguments, and refuse any unknown flag with a suggestion of a similar one."""
        parsed, unknown = super().parse_known_args(*arguments, **options)
        if unknown:
            flag = unknown[0].partition("=")[0]
            self.error(
                f"{unknown[0]} is not known. {suggestion(flag, self._option_string_actions)}"
            )
        return parsed, unknown


def _parser() -> argparse.ArgumentParser:
    """Build the parser of the `earndyn` command, with all of its subcommands and flags."""
    parser = _Parser(
        prog="earndyn",
        description="Earnings dynamics from person-year panels.",
        allow_abbrev=False,
        epilog="Exit status: 0 done, 1 no convergence or a failed check, 2 bad input or usage, "
        "3 a write failed.",
    )
    parser.add_argument("--version", action="version", version=build_line())
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(
        name: str, help: str, action: Callable[..., int], *groups: Callable[..., None]
    ) -> argparse.ArgumentParser:
        """Add a subcommand that runs `action`, with the flags that each of `groups` adds."""
        subparser = subparsers.add_parser(
            name, help=help, description=f"{help[0].upper()}{help[1:]}.", allow_abbrev=False
        )
        subparser.set_defaults(action=action)
        for add in groups:
            add(subparser)
        if groups:
            subparser.usage = "%(prog)s FILE... [options]"
        return subparser

    def add_json(subparser: argparse.ArgumentParser) -> None:
        subparser.add_argument("--json", action="store_true", help="print one JSON object")

    def add_output(subparser: argparse.ArgumentParser) -> None:
        add_json(subparser)
        group = flags.Group(subparser, "output", "output")
        group.add("--out", "DIR", "write a report, its tables and figures", "directory")
        group.add(
            "--since", "YEAR", "the wave from which figures of changes in gaps start", type=int
        )
        group.add(
            "--uncertainty", "KIND", "what the report's tables show: auto, std_errors or intervals"
        )

    demo = command("demo", "fit a simulated panel and write a report", commands.demo_command)
    demo.add_argument(
        "--out",
        type=Path,
        default=Path("earndyn-demo"),
        metavar="DIR",
        help="the folder to write to (default: earndyn-demo)",
    )
    demo.add_argument("--people", type=int, default=PEOPLE, metavar="N", help=f"default: {PEOPLE}")
    demo.add_argument("--seed", type=int, default=1, metavar="N", help="default: 1")
    example = command(
        "example",
        "write the simulated files that the manual's examples use",
        commands.example_command,
    )
    example.add_argument(
        "--out",
        type=Path,
        default=Path(),
        metavar="DIR",
        help="the folder to write to (default: the current one)",
    )
    command("check", "test this installation against known answers", commands.check_command)
    bench = command(
        "bench", "time bootstrap replicates on this machine, to size a job", commands.bench_command
    )
    bench.add_argument("--people", type=int, default=PEOPLE, metavar="N", help=f"default: {PEOPLE}")
    bench.add_argument("--threads", type=int, metavar="N", help="default: all cores")
    add_json(bench)
    fitting = flags.add_data, flags.add_design, flags.add_model, flags.add_checks
    command(
        "fit",
        "fit a model to a panel or to saved moments",
        commands.fit_command,
        *fitting,
        flags.add_published,
        flags.add_sampler_checkpoint,
        add_output,
    )
    command(
        "bootstrap",
        "fit a model, with bootstrap standard errors",
        commands.fit_command,
        *fitting,
        flags.add_bootstrap,
        add_output,
    )
    command(
        "describe",
        "show inequality and volatility, with no model",
        commands.describe_command,
        flags.add_data,
        flags.add_describe,
        flags.add_checks,
        add_output,
    )
    help = (
        f"save moments to fit elsewhere, without cells of under {USUAL_MIN_COUNT} "
        "people (or --min-count)"
    )
    moments = command("moments", help, commands.moments_command, flags.add_data, flags.add_design)
    moments.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help="the file to write"
    )
    moments.add_argument(
        "--covariance", action="store_true", help="add the moments' covariance, for standard errors"
    )
    init = command(
        "init", "draft a study file from a file's columns", commands.init_command, flags.add_reading
    )
    init.add_argument(
        "--out",
        type=Path,
        default=Path("study.toml"),
        metavar="FILE",
        help="the file to write (default: study.toml)",
    )
    run = command("run", "carry out a study file", commands.run_command)
    run.add_argument("study", type=Path, metavar="STUDY.toml")
    add_json(run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `earndyn` command and return its exit status, with errors printed and not raised.

    With no `argv`, it reads the process's own arguments and acts as the whole program, so it also
    handles SIGTERM and may start other processes to draw figures.
    """
    # With a space before it, argparse does not take a list such as -1,-2 for a flag.
    words = sys.argv[1:] if argv is None else argv
    arguments = _parser().parse_args([re.sub(r"^(?=-[\d.].*,)", " ", word) for word in words])
    Console.is_whole_program = argv is None
    if Console.is_whole_program:
        gc.freeze()  # Otherwise each full collection looks through all that was imported.
        # A cluster sends SIGTERM at a job's time limit. Exiting by an exception removes scratch
        # folders and unfinished files.
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    with warnings.catch_warnings():
        warnings.simplefilter("always", EarndynWarning)
        warnings.showwarning = say_once
        Console.has_failed = False
        Console.printed_warnings.clear()
        is_long = arguments.command == "run" or "sample:groups" in vars(arguments)
        streams = sys.stdout, sys.stderr
        Console.numbers_warnings = is_long or all(s is not None and s.isatty() for s in streams)
        try:
            status = int(arguments.action(arguments))
            return commands.NOT_WRITTEN if Console.has_failed else status
        except WriteError as error:
            say(f"Error: {error}")
            return (
                commands.BAD_INPUT if isinstance(error, UnwritableError) else commands.NOT_WRITTEN
            )
        except EarndynError as error:
            say(f"Error: {error}")
        except MemoryError:
            say(
                "Error: Out of memory. Split the panel by person into a folder of Parquet files, "
                "which is streamed."
            )
        except KeyboardInterrupt:
            return commands.INTERRUPTED
    return commands.BAD_INPUT
