"""Letting Ctrl-C and other signals stop a library that reads a file without looking for them."""

import io
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

_BYTES_A_READ = 2**16


class _Stoppable:
    """A mixin for a file that seems to end as soon as a signal's handler has raised."""

    raised: BaseException | None = None

    def readinto(self, buffer: Any) -> int:
        """Fill the buffer from the file, or report the end of the file once stopped."""
        return 0 if self.raised else super().readinto(buffer)  # type: ignore[misc]

    def handle(self, handler: Callable[..., object], *arguments: object) -> None:
        """Call a signal's handler, and keep whatever it raises."""
        try:
            handler(*arguments)
        except BaseException as error:
            self.raised = error


class _StoppableFile(_Stoppable, io.FileIO):
    """A file on the disk that can be stopped."""


class _StoppableBytes(_Stoppable, io.BytesIO):
    """A file in memory that can be stopped."""


@contextmanager
def interruptible(content: Path | bytes) -> Iterator[IO[bytes]]:
    """Open a file for ReadStat in such a way that a signal can interrupt the reading.

    Python runs a signal's handler inside the file's methods, and ReadStat drops what those raise.
    So the file seems to end instead, and the exception is raised once ReadStat has given up.
    """
    file: Any = _StoppableBytes(content) if isinstance(content, bytes) else _StoppableFile(content)
    numbers = (
        signal.valid_signals() if threading.current_thread() is threading.main_thread() else ()
    )
    handlers = {n: handler for n in numbers if callable(handler := signal.getsignal(n))}
    try:
        for number, handler in handlers.items():
            signal.signal(number, partial(file.handle, handler))
        with io.BufferedReader(file, _BYTES_A_READ) as stream:
            yield stream
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if file.raised:
            raise file.raised from None
