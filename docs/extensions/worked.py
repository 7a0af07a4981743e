"""Runs a page marked as worked, and sets what each block prints and draws beneath it."""

import base64
import contextlib
import io
import re
import tempfile
import textwrap
import warnings
from typing import Any
from unittest import mock

from matplotlib.figure import Figure

MARK = "<!-- worked -->"
_BLOCK = re.compile(r"(?<!<!-- not run -->\n)```python\n(.*?)```\n", re.DOTALL)


def _output(code: str, names: dict[str, Any]) -> str:
    images = []
    save = Figure.savefig

    def save_and_show(figure: Figure, *arguments: Any, **options: Any) -> None:
        save(figure, *arguments, **options)
        save(figure, image := io.BytesIO(), format="png", dpi=130)
        source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
        images.append(f'\n<img class="drawn" alt="The figure that this draws" src="{source}">\n')

    def show(message: Warning | str, *details: object, **more: object) -> None:
        print(textwrap.fill(f"EarndynWarning: {message}", 88, subsequent_indent="  "))

    with (
        contextlib.redirect_stdout(io.StringIO()) as printed,
        mock.patch.object(Figure, "savefig", save_and_show),
        warnings.catch_warnings(),
    ):
        warnings.showwarning = show
        exec(code, names)
    text = printed.getvalue().rstrip()
    block = f"\n```{{code-block}} text\n:class: printed\n\n{text}\n```\n"
    return block * bool(text) + "".join(images)


def _work(app: Any, name: str, source: list[str]) -> None:
    if MARK in source[0]:
        names: dict[str, Any] = {}
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            source[0] = _BLOCK.sub(lambda block: block[0] + _output(block[1], names), source[0])


def setup(app: Any) -> dict[str, bool]:
    app.connect("source-read", _work)
    return {"parallel_read_safe": True}
