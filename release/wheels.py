"""Linux wheels that run on old servers, and the folder that installs one with no network."""

import platform
import re
import shutil
import sys
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from release.tools import (
    DIST,
    ROOT,
    WORK,
    Word,
    builder,
    conda,
    elsewhere,
    environment,
    on_path,
    pip,
    run,
    run_tests,
    try_installed,
)

# The wheel is linked against this version of the C library (glibc), and runs on any later one.
OLDEST_GLIBC = "2.17"
MACHINE = platform.machine()
CORE_TESTS = [
    f"tests/{name}" for name in ("core", "moments", "model", "estimators", "bootstrapping")
]
# An old server's C++ library lacks what a C++20 compiler needs, so the wheel holds its own, hidden.
_OWN_LIBRARY = "-static-libstdc++ -Wl,--exclude-libs,ALL"
# Modules that pybind11 takes to be alike share exceptions, which must not pass between two copies
# of the C++ library. This name keeps earndyn apart from SciPy's and matplotlib's modules.
_APART = r"-DPYBIND11_COMPILER_TYPE=\"earndyn\""


def eigen() -> Path:
    """Return the folder of Eigen's CMake files, which is the same for every version of Python."""
    if not (WORK / "eigen").exists():
        pip(builder(), "install", "--no-deps", "--target", WORK / "eigen", "cmeel-eigen>=3.4,<4")
    return WORK / "eigen/cmeel.prefix/share/eigen3/cmake"


def compiled(python: Path, name: str, env: Mapping[str, Word], options: Sequence[str]) -> Path:
    """Compile a wheel in the folder `name`, with the compiler that `env` names, and return it."""
    folder = WORK / name
    for older in folder.glob("*.whl"):
        older.unlink()
    settings = [f"-Cbuild-dir={folder / 'objects'}", f"-Ccmake.define.Eigen3_DIR={eigen()}"]
    env = {"PATH": on_path(python.parent), **env}
    settings += ["--no-deps", "--no-build-isolation", *options]
    pip(python, "wheel", "-w", folder, *settings, ROOT, env=env)
    return next(folder.glob("*.whl"))


def _portable_compiler() -> tuple[dict[str, Word], Path]:
    """Return the variables that select conda-forge's GCC, and the folder of its libraries."""
    target = "linux-64" if MACHINE == "x86_64" else f"linux-{MACHINE}"
    folder = conda("gcc", f"gxx_{target}=14", f"sysroot_{target}={OLDEST_GLIBC}", "ccache")
    variables: dict[str, Word] = {
        "CXX": folder / f"bin/{MACHINE}-conda-linux-gnu-g++",
        "CXXFLAGS": _APART,
        "LDFLAGS": _OWN_LIBRARY,
        # The kernels hold no Python, so one compilation serves every version.
        "CMAKE_CXX_COMPILER_LAUNCHER": folder / "bin/ccache",
        "CCACHE_DIR": WORK / "ccache",
    }
    return variables, folder / "lib"


def _without_search_paths(python: Path, wheel: Path) -> None:
    """Remove from a wheel's modules the paths of this machine that the linker wrote into them."""
    unpacked = wheel.parent / "unpacked"
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(unpacked)
    for module in unpacked.rglob("*.so"):
        run(python.parent / "patchelf", "--remove-rpath", module)
    run(python, "-m", "wheel", "pack", unpacked, "--dest-dir", wheel.parent)


def build(version: str, options: Sequence[str] = ()) -> Path:
    """Build the wheel for one version of Python into dist, say what it needs, and return it."""
    python = builder(version)
    is_portable = sys.platform == "linux" and shutil.which("micromamba") is not None
    variables, libraries = _portable_compiler() if is_portable else ({}, None)
    shutil.rmtree(WORK / "wheel", ignore_errors=True)  # CMake would remember the last compiler.
    wheel = compiled(python, "wheel", variables, options)
    if sys.platform == "linux":
        env: dict[str, Word] = {"PATH": on_path(python.parent)}
        if libraries is not None:
            _without_search_paths(python, wheel)
            env["LD_LIBRARY_PATH"] = libraries
        run(python, "-m", "auditwheel", "repair", wheel, "-w", wheel.parent / "repaired", env=env)
        wheel = next((wheel.parent / "repaired").glob("*.whl"))
    DIST.mkdir(exist_ok=True)
    for older in DIST.glob("-".join(wheel.name.split("-")[:4]) + "-*.whl"):
        older.unlink()
    wheel = Path(shutil.move(wheel, DIST))
    needs = f"Python {version} on {MACHINE}"
    if glibc := glibc_of(wheel):
        needs += f", with glibc 2.{glibc} or later (`ldd --version` shows a server's)"
    print(f"Built dist/{wheel.name}. It needs {needs}.")
    if not is_portable:
        print(
            "This machine's own compiler built the wheel, so it may not run on an older system. On "
            f"Linux, install micromamba and build again to need only glibc {OLDEST_GLIBC}."
        )
    return wheel


def glibc_of(wheel: Path) -> int | None:
    """Return N if the wheel's name says that it needs glibc 2.N."""
    return min(map(int, re.findall(r"manylinux_2_(\d+)", wheel.name)), default=None)


def build_and_try(version: str) -> None:
    """Build the wheel for one version of Python, and test it in a clean environment."""
    wheel = build(version)
    with elsewhere() as folder:
        python = environment(version, folder / "environment", wheel)
        try_installed(python, folder)
        run_tests(python, folder, "-m", "core", *CORE_TESTS)


def platform_options(machine: str, glibc: int) -> list[str]:
    """Return the options that make pip choose wheels for a Linux with glibc 2.`glibc`."""
    tags = [*(f"manylinux_2_{minor}" for minor in range(glibc, 4, -1)), "manylinux2014"]
    return ["--only-binary=:all:", *(f"--platform={tag}_{machine}" for tag in tags)]


def offline(version: str, glibc: str) -> Path:
    """Fill a folder with every wheel that earndyn needs on a server with that version of glibc."""
    if sys.platform != "linux" or not re.fullmatch(r"2\.\d+", glibc):
        sys.exit("The folder is made on Linux, for a version of glibc such as GLIBC=2.28.")
    wheel, newest = build(version), int(glibc[2:])
    if (needed := glibc_of(wheel) or 0) > newest:
        sys.exit(
            f"The wheel needs glibc 2.{needed}, and the folder is for {glibc}. Install micromamba, "
            f"or give GLIBC=2.{needed} if the server has that."
        )
    folder = DIST / f"offline-python{version}-glibc{glibc}"
    shutil.rmtree(folder, ignore_errors=True)
    # That Python's own pip resolves, since requirements can depend on the version that runs it.
    options = platform_options(MACHINE, newest)
    pip(builder(version), "download", *options, "-d", folder, f"{wheel}[r]")
    print(
        f"Copy dist/{folder.name} to the server. There, with Python {version}, run:\n"
        f"  python -m pip install --no-index --find-links {folder.name} 'earndyn[r]'\n"
        "  earndyn check"
    )
    return folder
