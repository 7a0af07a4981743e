"""Holding BLAS to one thread while earndyn works, and lending it to the core meanwhile.

BLAS's threads would fight the core's, and the last digits of a product depend on their number.
threadpoolctl finds the libraries. Its own limits are not used for OpenBLAS and MKL, because they
belong to the thread that set them, and earndyn's work begins and ends on any thread.
"""

import ctypes
import importlib
import itertools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, ParamSpec, TypeVar

from earndyn import _core
from earndyn.support.errors import require_choice

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class _ThisThread(threading.local):
    """The state of the limit on BLAS that each thread keeps for itself."""

    # The core's default number of threads, as it was before this thread's limit. It is None
    # while the thread has no limit.
    core_threads: int | None = None


class _Process:
    """The limit for the whole process, which lasts while any thread needs it."""

    def __init__(self) -> None:
        """Start with no thread holding the process's BLAS to one thread."""
        self.lock = threading.Lock()
        self.n_users = 0
        self.undo = ExitStack()


_this_thread, _process = _ThisThread(), _Process()
if hasattr(os, "register_at_fork"):  # Another thread may hold the lock at the time of a fork.
    os.register_at_fork(after_in_child=lambda: setattr(_process, "lock", threading.Lock()))


@cache
def _libraries() -> list[Any]:
    """Return threadpoolctl's controller for each loaded BLAS library, including SciPy's."""
    import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


@cache
def _scipys_routines() -> object | None:
    """Return the addresses of SciPy's matrix (BLAS) routines, for earndyn's C++ code to call.

    The result is None if the bridge to them cannot be imported, as when SciPy's signatures are not
    those that it was built for.
    """
    try:
        return importlib.import_module("earndyn._blas").routines
    except (ImportError, TypeError):
        return None


def _routines_to_lend() -> object | None:
    """Return the matrix (BLAS) routines for earndyn's C++ code to call, or None for Eigen's.

    Eigen is a C++ library of linear algebra. The environment variable EARNDYN_ALGEBRA chooses
    between "blas" and "eigen".
    """
    wanted = os.environ.get("EARNDYN_ALGEBRA") or "blas"
    require_choice("EARNDYN_ALGEBRA", wanted, ["blas", "eigen"])
    return _scipys_routines() if wanted == "blas" else None


def _follows_openmp(library: Any) -> bool:
    """Return whether the library takes its number of threads from the calling thread's OpenMP."""
    return (
        library.internal_api == "openblas"
        and library.threading_layer == "openmp"
        and hasattr(library.dynlib, "omp_set_num_threads")
    )


@cache
def _process_controls(library: Any) -> tuple[Callable[[], int], Callable[[int], object]]:
    """Return the functions that get and set a library's threads for the whole process."""
    symbols = library.dynlib
    if library.internal_api == "mkl":
        return symbols.MKL_Get_Max_Threads, symbols.MKL_Set_Num_Threads
    for prefix, suffix in itertools.product(("", "scipy_"), ("", "64_", "_64")):
        name = f"{prefix}openblas_{{}}_num_threads{suffix}"
        if library.internal_api == "openblas" and hasattr(symbols, name.format("set")):
            return getattr(symbols, name.format("get")), getattr(symbols, name.format("set"))
    return library.get_num_threads, library.set_num_threads


@cache
def _openmp_setter() -> object | None:
    """Return a function by which earndyn's C++ threads can hold BLAS to one thread, or None.

    It is needed only if BLAS (the matrix library) takes its number of threads from OpenMP. It is
    that library's `omp_set_num_threads`, wrapped in a capsule (a C pointer that Python can hold).
    """
    library = next(filter(_follows_openmp, _libraries()), None)
    if library is None:
        return None
    wrap = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
    address = ctypes.cast(library.dynlib.omp_set_num_threads, ctypes.c_void_p)
    return wrap(("PyCapsule_New", ctypes.pythonapi))(address, None, None)


def _limit_this_thread(undo: ExitStack) -> None:
    """Hold BLAS (the matrix library) to one thread in the calls that this thread makes.

    This keeps its threads from competing with earndyn's own. It acts on the libraries whose limit
    is set thread by thread, and adds the steps that reverse it to `undo`.
    """
    _this_thread.core_threads = _core.default_threads()
    undo.callback(setattr, _this_thread, "core_threads", None)
    for library in _libraries():
        symbols = library.dynlib
        if _follows_openmp(library):
            undo.callback(symbols.omp_set_num_threads, symbols.omp_get_max_threads())
            symbols.omp_set_num_threads(1)
        elif library.internal_api == "mkl":  # Zero makes a thread follow the process's limit.
            undo.callback(symbols.MKL_Set_Num_Threads_Local, symbols.MKL_Set_Num_Threads_Local(0))


def _limit_process() -> ExitStack:
    """Hold BLAS (the matrix library) to one thread, and let earndyn's C++ code call it.

    The limit applies to the whole process. It keeps BLAS's threads from competing with earndyn's
    own. Closing the returned stack reverses both steps.
    """
    with ExitStack() as undo:
        for library in itertools.filterfalse(_follows_openmp, _libraries()):
            get_threads, set_threads = _process_controls(library)
            if (before := get_threads()) != 1:
                undo.callback(set_threads, before)
                set_threads(1)
        _core.lend_blas(_routines_to_lend(), _openmp_setter())
        undo.callback(_core.lend_blas, None, None)
        return undo.pop_all()


def _leave_process() -> None:
    """Record that a thread no longer needs BLAS (the matrix library) held to one thread.

    The limit applies to the whole process, so it is lifted only after the last such thread.
    """
    with _process.lock:
        _process.n_users -= 1
        if not _process.n_users:
            _process.undo.close()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread within the block, and restore the user's setting afterwards."""
    with ExitStack() as undo:
        if _this_thread.core_threads is None:
            _limit_this_thread(undo)
            with _process.lock:
                if not _process.n_users:
                    _process.undo = _limit_process()
                _process.n_users += 1
                undo.callback(_leave_process)
        yield


def with_this_threads_limit(work: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Wrap `work` so that on another thread it keeps the calling thread's limit on BLAS, if any."""
    return work if _this_thread.core_threads is None else serial_blas()(work)


def openmp_threads() -> int:
    """Return how many threads earndyn's C++ code uses by default.

    Holding BLAS (the matrix library) to one thread must not lower this number, so the value from
    before any such limit is given.
    """
    return _this_thread.core_threads or _core.default_threads()


def blas_line() -> str:
    """Name the BLAS libraries that are loaded, and say whether the core can call SciPy's."""
    names = []
    for library in _libraries():
        kernels = getattr(library, "architecture", None)
        names.append(
            f"{library.internal_api} {library.version}" + (f" ({kernels})" if kernels else "")
        )
    user = "SciPy's" if _routines_to_lend() is not None else "its own routines, which are slower"
    return f"{', '.join(dict.fromkeys(names)) or 'not recognised'}. The core uses {user}."
