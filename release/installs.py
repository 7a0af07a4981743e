"""Each way of installing earndyn, tried outside the checkout as a user would."""

import shutil
import sys
from pathlib import Path

from release.tools import (
    DIST,
    PROJECT,
    ROOT,
    THIS_PYTHON,
    builder,
    conda,
    elsewhere,
    environment,
    on_path,
    pinned,
    pip,
    run,
    try_installed,
)
from release.wheels import MACHINE, build, offline


def source_distribution() -> Path:
    """Build the source distribution into dist, and return it."""
    for older in DIST.glob("*.tar.gz"):
        older.unlink()
    run(builder(), "-m", "build", "--quiet", "--sdist", "--no-isolation", "--skip-dependency-check")
    return next(DIST.glob("*.tar.gz"))


def installs() -> None:
    """Install from a wheel, the source distribution and a git URL, and run the README's example.

    The last two compile with this machine's compiler. The git URL gives the last commit.
    """
    wheel, source = build(THIS_PYTHON), source_distribution()
    pip(builder(), "install", "twine", "readme_renderer[md]")
    run(builder(), "-m", "twine", "check", "--strict", wheel, source)
    for requirement in (wheel, source, f"git+{ROOT.as_uri()}"):
        print(f"Installing {requirement}.", flush=True)
        with elsewhere() as folder:
            try_installed(environment(THIS_PYTHON, folder / "environment", requirement), folder)


def oldest_build() -> None:
    """Build with the oldest build tools that are allowed, and run with the newest libraries."""
    tools = [*pinned(PROJECT["build-system"]["requires"]), "cmake==3.22.*", "ninja"]
    with elsewhere() as folder:
        python = environment(THIS_PYTHON, folder / "builder", *tools)
        options = ["--no-deps", "--no-build-isolation", "-Ccmake.define.EARNDYN_QUICK_BASELINE=ON"]
        pip(python, "wheel", *options, "-w", folder, ROOT, env={"PATH": on_path(python.parent)})
        wheel = next(folder.glob("*.whl"))
        try_installed(environment(THIS_PYTHON, folder / "environment", wheel), folder)


def old_server(glibc: str = "2.28") -> None:
    """Install the offline folder in a root file system with an old glibc, and run the demo there.

    The file system has the C library and Python, and no compiler. Entering it needs root's rights.
    """
    if MACHINE != "x86_64":
        sys.exit("The old server is simulated on x86-64 only.")
    wheels = offline(THIS_PYTHON, glibc)
    system = conda(f"glibc{glibc}", f"sysroot_linux-64={glibc}")
    python = conda("old-python", f"python={THIS_PYTHON}", "pip", "libstdcxx")
    with elsewhere() as root:
        shutil.copytree(system / "x86_64-conda-linux-gnu/sysroot", root, True, dirs_exist_ok=True)
        shutil.copytree(python, root / "python", symlinks=True)
        shutil.copytree(wheels, root / "wheels")
        for name in ("tmp", "dev"):
            (root / name).mkdir(exist_ok=True)
        (root / "dev/null").touch()
        inside = [shutil.which("chroot") or "/usr/sbin/chroot", root, "/python/bin/python", "-m"]
        env = {"HOME": "/tmp", "TMPDIR": "/tmp", "LD_LIBRARY_PATH": "/python/lib"}
        run(*inside, "pip", "install", "-q", "--no-index", "-f", "/wheels", "earndyn[r]", env=env)
        run(*inside, "earndyn", "check", env=env)
        run(*inside, "earndyn", "demo", env=env)
