"""What the commands print. Results go to standard output, and all else to standard error."""

import errno
import json
import math
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TextIO

import pandas as pd

from earndyn.data.intake.account import account_table
from earndyn.results.result import Result, contents_of


class Console:
    """Whatever becomes of standard output, the work goes on and its files are written."""

    has_failed = False  # For another reason than that its reader, such as head, has had enough.


def _write(stream: TextIO | None, text: str) -> None:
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
    _write(sys.stdout, "\n\n".join(paragraphs) + "\n")


def say(text: str) -> None:
    _write(sys.stderr, text + "\n")


def frame_text(frame: pd.DataFrame) -> str:
    return frame.reset_index().to_string(index=False, na_rep="", float_format="{:.4f}".format)


def _finite(item: Any) -> Any:
    if isinstance(item, pd.Series | dict):
        return {str(key): _finite(value) for key, value in item.items()}
    if isinstance(item, list):
        return [_finite(value) for value in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item


def as_json(result: Result) -> dict[str, Any]:
    contents = contents_of(result)
    solution = contents.solution
    ends = contents.tidy()[["lower", "upper"]]
    return {
        "verdict": result.verdict.to_dict(),
        "params": result.params,
        "std_errors": result.std_errors,
        "conf_int": {name: list(row) for name, *row in ends.itertuples()},
        "objective": None,
        "n_moments": None,
        "converged": solution.converged,
        "unidentified": solution.unidentified,
        "at_bound": solution.at_bound,
        "n_people": solution.n_people,
        "n_observations": solution.n_observations,
        "warnings": list(dict.fromkeys(result.warnings)),
    } | contents.json_fields()


def records(tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    return {
        name: table.reset_index(drop=not any(table.index.names)).to_dict("records")
        for name, table in tables.items()
    }


def print_json(content: dict[str, Any]) -> None:
    show(json.dumps(_finite(content), indent=2, allow_nan=False))


def print_result(result: Result, candidates: pd.DataFrame | None) -> None:
    solution = contents_of(result).solution
    changes = solution.differences
    title = f"Variance{f' of {changes}-year changes' * bool(changes)} by component"
    show(
        *[account_table(solution.population.account).to_string(index=False)]
        * bool(solution.n_people),
        *([] if candidates is None else [f"Candidates\n{candidates.to_string(index=False)}"]),
        result.summary(),
        f"{title}\n{frame_text(solution.decomposition(changes=changes))}\n",
    )
