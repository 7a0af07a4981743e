"""The commands behind `make wheel` and the other targets of a release. See docs/contributing.md."""

import argparse
import os
import shlex

from release import installs, platforms, wheels
from release.tools import PYTHONS, THIS_PYTHON, oldest_libraries


def main() -> None:
    """Run the command that the process's arguments name."""
    commands = {
        "wheel": lambda: wheels.build(given.python, shlex.split(os.environ.get("OPTIONS", ""))),
        "wheels": lambda: [wheels.build_and_try(version) for version in PYTHONS],
        "sdist": installs.source_distribution,
        "offline": lambda: wheels.offline(given.python, given.glibc),
        "oldest": lambda: print(*oldest_libraries()),
        "test-oldest-build": installs.oldest_build,
        "test-installs": installs.installs,
        "test-old-server": installs.old_server,
        "test-arm": platforms.arm,
        "test-clang": platforms.clang,
        "test-windows": platforms.windows,
    }
    parser = argparse.ArgumentParser(prog="python -m release", description=__doc__)
    parser.add_argument("command", choices=commands)
    parser.add_argument("--python", default=THIS_PYTHON, choices=sorted({*PYTHONS, THIS_PYTHON}))
    parser.add_argument("--glibc", default="2.28", help="the server's version, for `offline`")
    given = parser.parse_args()
    commands[given.command]()


main()
