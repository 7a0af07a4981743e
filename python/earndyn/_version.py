"""The version, and what this build runs on."""

from earndyn import _core
from earndyn.support.runtime import thread_count

__version__ = "0.1.0"


def build_line() -> str:
    threads = thread_count(None)
    openmp = "" if _core.has_openmp() else ", built without OpenMP"
    return (
        f"earndyn {__version__} (CPU tier {_core.tier}, {threads} "
        f"thread{'s' * (threads > 1)}{openmp})"
    )
