"""What the commands print. Results go to standard output, and all else to standard error."""

import errno
import json
import math
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, ClassVar, TextIO

import pandas as pd

from earndyn.data.intake.account import Entry, account_table
from earndyn.inference.equality import equality_table, with_footnotes
from earndyn.reporting.tables.table import table
from earndyn.results.estimator_result import tables_of
from earndyn.results.groups import Groups, labelled
from earndyn.results.result import Result, model_contents_of
from earndyn.results.summary import render_summary
from earndyn.support.disclosure import DisclosurePolicy
from earndyn.support.text import p_value, paragraph


class Console:
    """The state of the command's printing, which the whole process shares.

    Whatever becomes of standard output, the work goes on and its files are written.
    """

    # Whether standard output failed, other than by a reader such as `head` closing the pipe.
    has_failed = False
    # The number of each warning printed so far, by its text.
    printed_warnings: ClassVar[dict[str, int]] = {}
    # Whether warnings are numbered, so that results refer to them and do not repeat them.
    numbers_warnings = False
    # Whether earndyn runs as a program of its own, and was not called from a script.
    is_whole_program = False


def _write(stream: TextIO | None, text: str) -> None:
    """Write and flush text, with characters that the stream cannot encode escaped.

    A stream that fails is silenced and raises no error. A failure of standard output other than a
    closed pipe is reported once, and sets `Console.has_failed`.
    """
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    try:
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
    except OSError as error:
        # Python would meet the error again when it flushes at exit.
        with suppress(OSError, ValueError), open(os.devnull, "w") as void:
            os.dup2(void.fileno(), stream.fileno())
        is_closed = error.errno == errno.EPIPE or (os.name == "nt" and error.errno == errno.EINVAL)
        if stream is sys.stdout and not is_closed and not Console.has_failed:
            Console.has_failed = True
            say(f"Error: Cannot write the results to standard output: {error.strerror}.")


def show(*paragraphs: str) -> None:
    """Print results to standard output, with a blank line between paragraphs."""
    _write(sys.stdout, "\n\n".join(paragraphs) + "\n")


def say(text: str) -> None:
    """Print a message, such as a warning or a line of progress, to standard error."""
    _write(sys.stderr, text + "\n")


def say_once(message: Warning | str, *details: object, **more: object) -> None:
    """Print a warning unless it was printed before. This replaces `warnings.showwarning`."""
    text = message.args[0] if isinstance(message, Warning) and message.args else message
    bare: Any = getattr(text, "unaddressed", None) or text
    if str(bare) not in Console.printed_warnings:
        number = max(Console.printed_warnings.values(), default=0) + 1
        # The second key is the warning's text as results store it.
        Console.printed_warnings.update(
            {str(bare): number, DisclosurePolicy().message(bare): number}
        )
        say(f"Warning: {text}" + (f" [{number}]" if Console.numbers_warnings else ""))


def frame_text(frame: pd.DataFrame) -> str:
    """Return a data frame and its index as aligned text, with four decimals and blanks for NaN."""
    return frame.reset_index().to_string(index=False, na_rep="", float_format="{:.4f}".format)


def _json_ready(item: Any) -> Any:
    """Return nested data ready for JSON, with each Series a dict and each NaN or infinity None."""
    if isinstance(item, pd.Series | dict):
        return {str(key): _json_ready(value) for key, value in item.items()}
    if isinstance(item, list):
        return [_json_ready(value) for value in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item


def as_json(result: Result | Groups[Result]) -> dict[str, Any]:
    """Return the dict that --json prints for a result, or for groups and their equality tests."""
    if isinstance(result, Groups):
        groups = {label: as_json(member) for label, member in labelled(result).items()}
        return {"groups": groups, **records({"equality_tests": equality_table(result)})}
    contents = model_contents_of(result)
    estimates = contents.estimates
    intervals = contents.tidy()[["lower", "upper"]]
    return {
        "verdict": result.verdict.to_dict(),
        "params": result.params,
        "std_errors": result.std_errors,
        "conf_int": {name: list(row) for name, *row in intervals.itertuples()},
        "objective": None,
        "n_moments": None,
        "converged": estimates.converged,
        "unidentified": estimates.unidentified,
        "at_bound": estimates.at_bound,
        "n_people": estimates.n_people,
        "n_observations": estimates.n_observations,
        "warnings": list(dict.fromkeys(result.warnings)),
    } | contents.json_fields()


def records(tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    """Return each named table as a list with a dict for each row, for JSON."""
    return {
        name: table.reset_index(drop=not any(table.index.names)).to_dict("records")
        for name, table in tables.items()
    }


def table_records(result: Any) -> dict[str, Any]:
    """Return the tables of a description or model-free result, or of each group's, for JSON."""
    if isinstance(result, Groups):
        return {"groups": {label: table_records(each) for label, each in labelled(result).items()}}
    return records(tables_of(result) if isinstance(result, Result) else result.tables)


def print_json(content: dict[str, Any]) -> None:
    """Print a dict to standard output as strict JSON, with null for numbers that are not finite."""
    show(json.dumps(_json_ready(content), indent=2, allow_nan=False))


class Printer:
    """A printer of a study's results, which does not repeat the steps of a sample's account.

    The account gives the rows and people that are left after each sample rule.
    """

    def __init__(self) -> None:
        """Start a printer that has shown no sample's account yet."""
        self.accounts: set[tuple[Entry, ...]] = set()

    def _account(self, account: tuple[Entry, ...]) -> list[str]:
        """Return a table of the rows and people left after each sample rule, for printing.

        Steps already printed for an earlier result are left out, and the new ones are remembered as
        printed. The list holds one text, or none if no step is new.
        """
        prefixes = [account[: length + 1] for length in range(len(account))]
        n_printed = sum(start in self.accounts for start in prefixes)
        self.accounts |= set(prefixes)
        if n_printed == len(account):
            return []
        lead = "The sample's first steps are as above. Then:\n" if n_printed else ""
        return [lead + account_table(account)[n_printed:].to_string(index=False)]

    def result(self, result: Result, candidates: pd.DataFrame | None) -> None:
        """Print a result's sample account, summary and variance decomposition.

        `candidates` is the table of specifications that it was selected from, if there is one.
        """
        contents = model_contents_of(result)
        estimates = contents.estimates
        changes = estimates.differences
        title = f"Variance{f' of {changes}-year changes' if changes else ''} by component"
        warning_numbers = Console.printed_warnings if Console.numbers_warnings else {}
        show(
            *(self._account(estimates.sample.account) if estimates.n_people else []),
            *([] if candidates is None else [f"Candidates\n{candidates.to_string(index=False)}"]),
            render_summary(contents, result.verdict, result.warnings, warning_numbers),
            f"{title}\n{frame_text(estimates.decomposition(changes=changes))}\n",
        )


def print_comparison(groups: Groups[Result]) -> None:
    """Print the groups' estimates side by side, and the tests that their parameters are equal."""
    tests, footnotes = with_footnotes(equality_table(groups))
    tests["pvalue"] = tests["pvalue"].map(p_value)
    lines = ["Tests that a parameter is the same in all groups", frame_text(tests)]
    lines += [paragraph("", footnote) for footnote in footnotes]
    show(table(groups).to_text().rstrip(), *(["\n".join([*lines, ""])] if len(tests) else []))
