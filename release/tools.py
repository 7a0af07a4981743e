"""Running programs, and making the environments in which wheels are built and tried."""

import itertools
import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
WORK = ROOT / "build/release"
DIST = ROOT / "dist"
THIS_PYTHON = "{}.{}".format(*sys.version_info)
PYTHONS = ("3.11", "3.12", "3.13", "3.14")
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
Word = str | Path


def run(*command: Word, cwd: Path = ROOT, env: Mapping[str, Word] | None = None) -> None:
    """Run a program with some more environment variables, and stop if it fails."""
    variables = os.environ | {name: str(value) for name, value in (env or {}).items()}
    variables["PIP_DISABLE_PIP_VERSION_CHECK"] = "1"
    if subprocess.run([str(word) for word in command], cwd=cwd, env=variables).returncode:
        sys.exit(f"This command failed: {' '.join(map(str, command))}")


def pip(python: Path, *arguments: Word, env: Mapping[str, Word] | None = None) -> None:
    """Run a command of that Python's pip, quietly."""
    run(python, "-m", "pip", "--quiet", *arguments, env=env)


def pinned(requirements: Iterable[str]) -> list[str]:
    """Return the requirements with each fixed at its lower bound."""
    return [text.partition(",")[0].replace(">=", "==") for text in requirements]


def oldest_libraries() -> list[str]:
    """Return every library that a user may install with earndyn, fixed at its lower bound."""
    project = PROJECT["project"]
    extras = [project["optional-dependencies"][name] for name in ("dask", "bayes", "r")]
    return pinned(itertools.chain(project["dependencies"], *extras))


def require(program: str, remedy: str) -> str:
    """Return the path of a program, or stop with a message that says how to get it."""
    return shutil.which(program) or sys.exit(f"This needs the program {program}. {remedy}")


def conda(name: str, *packages: str, platform: str | None = None) -> Path:
    """Return a folder with these packages from conda-forge, which are installed the first time."""
    folder, wanted = WORK / name, " ".join(packages)
    stamp = folder / "requested.txt"
    if not stamp.exists() or stamp.read_text() != wanted:
        program = require("micromamba", "Its own manual says how to install it.")
        shutil.rmtree(folder, ignore_errors=True)
        options = ["-y", "-q", "-c", "conda-forge", "--override-channels"]
        options += ["--platform", platform] if platform else []
        run(program, "create", "-p", folder, *options, *packages)
        stamp.write_text(wanted)
    return folder


def interpreter(version: str) -> Path:
    """Return a Python of that version: this one, or one on the path, or else conda-forge's."""
    if version == THIS_PYTHON:
        return Path(sys.executable)
    if not shutil.which("micromamba"):
        return Path(require(f"python{version}", "Install that version of Python, or micromamba."))
    return conda(f"python{version}", f"python={version}") / "bin/python"


def environment(version: str, folder: Path, *packages: Word) -> Path:
    """Return the Python of a virtual environment in `folder`, with these packages installed."""
    python = folder / "bin/python"
    if not python.exists():
        run(interpreter(version), "-m", "venv", folder)
    if packages:
        pip(python, "install", "--no-compile", *packages)
    return python


def builder(version: str = THIS_PYTHON) -> Path:
    """Return a lasting environment's Python that has all that building a wheel needs."""
    tools = ["cmake", "ninja", "auditwheel", "patchelf", "wheel", "build"]
    requirements = PROJECT["build-system"]["requires"]
    return environment(version, WORK / f"builder{version}", *requirements, *tools)


def on_path(*folders: Path) -> str:
    """Return the variable PATH with these folders in front."""
    return os.pathsep.join([*map(str, folders), os.environ["PATH"]])


@contextmanager
def elsewhere() -> Iterator[Path]:
    """Yield an empty folder outside the checkout, where nothing can be imported by accident."""
    with tempfile.TemporaryDirectory(prefix="earndyn-") as name:
        yield Path(name)


def readme_example(folder: Path) -> Path:
    """Write a script that runs the README's example, and fails unless it prints what is shown."""
    readme = (ROOT / "README.md").read_text("utf-8")
    code, shown = (
        re.findall(rf"(?s)```{kind}\n(.*?)```", readme)[0] for kind in ("python", "text")
    )
    script = folder / "readme.py"
    script.write_text(
        "import contextlib, io, warnings\n"
        "warnings.simplefilter('ignore')\n"
        "with contextlib.redirect_stdout(printed := io.StringIO()):\n"
        f"    exec({code!r})\n"
        f"assert printed.getvalue().split() == {shown.split()!r}, printed.getvalue()\n"
        'print("The README\'s example gives the output that it shows.")\n',
        "utf-8",
    )
    return script


def try_installed(python: Path, folder: Path) -> None:
    """Run `earndyn check` and the README's example in `folder`, with that Python's earndyn."""
    run(python, "-m", "earndyn", "check", cwd=folder)
    run(python, readme_example(folder), cwd=folder)


def copy_tests(folder: Path) -> None:
    """Copy the tests and pytest's settings into `folder`."""
    ignored = shutil.ignore_patterns("__pycache__")
    for name in ("tests", "bench"):  # Some tests take their cases from the benchmarks.
        shutil.copytree(ROOT / name, folder / name, ignore=ignored)
    shutil.copy(ROOT / "pyproject.toml", folder)


def run_tests(python: Path, folder: Path, *arguments: str) -> None:
    """Run some of the tests on that Python's earndyn, from a copy of them in `folder`."""
    pip(python, "install", "--no-compile", "pytest", "pytest-xdist", "openpyxl")
    copy_tests(folder)
    threads = {"OMP_WAIT_POLICY": "passive", "OPENBLAS_NUM_THREADS": "1"}
    options = ["-q", "--tb=short", "-n", "2", "--dist", "loadscope"]
    run(python, "-m", "pytest", *options, *arguments, cwd=folder, env=threads)
