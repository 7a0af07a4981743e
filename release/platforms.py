"""Other platforms than Linux with GCC, as far as one x86-64 Linux machine can try them."""

import shutil
import zipfile

from release.tools import (
    ROOT,
    THIS_PYTHON,
    WORK,
    Word,
    builder,
    conda,
    copy_tests,
    elsewhere,
    environment,
    pip,
    require,
    run,
    run_tests,
    try_installed,
)
from release.wheels import CORE_TESTS, compiled, eigen, platform_options

_STRICT = [
    "-Ccmake.define.EARNDYN_WERROR=ON",
    "-Ccmake.define.CMAKE_REQUIRE_FIND_PACKAGE_OpenMP=ON",
]
# The emulator is slow, so it runs only the tests with answers from outside the project.
_ARM_TESTS = ("tests/model/test_known_moments.py", "tests/estimators/test_known_fits.py")


def arm() -> None:
    """Cross-compile for 64-bit ARM Linux, and run known answers in the emulator QEMU."""
    qemu = shutil.which("qemu-aarch64") or require("qemu-aarch64-static", "Install qemu-user.")
    compiler = conda("arm-gcc", "gxx_linux-aarch64=14", "sysroot_linux-aarch64=2.28")
    prefix = conda("arm-python", f"python={THIS_PYTHON}", "libstdcxx", platform="linux-aarch64")
    settings = {
        "CMAKE_SYSTEM_NAME": "Linux",
        "CMAKE_SYSTEM_PROCESSOR": "aarch64",
        "Python_INCLUDE_DIR": prefix / f"include/python{THIS_PYTHON}",
    }
    options = [*_STRICT, *(f"-Ccmake.define.{name}={value}" for name, value in settings.items())]
    variables: dict[str, Word] = {
        "CXX": compiler / "bin/aarch64-conda-linux-gnu-g++",
        "_PYTHON_HOST_PLATFORM": "linux-aarch64",
    }
    wheel = compiled(builder(), "arm-wheel", variables, options)
    with elsewhere() as folder:
        site = folder / "site"
        wanted = [*platform_options("aarch64", 28), "--platform", "linux_aarch64", "--no-compile"]
        pip(builder(), "install", *wanted, "--target", site, wheel, "pytest")
        for module in site.glob("earndyn/*.so"):  # CMake named them for the Python that it ran.
            module.rename(module.with_name(module.name.partition(".")[0] + ".so"))
        emulated: list[Word] = [qemu, "-L", compiler / "aarch64-conda-linux-gnu/sysroot"]
        emulated += ["-E", f"LD_LIBRARY_PATH={prefix / 'lib'}", prefix / "bin/python"]
        env: dict[str, Word] = {"PYTHONPATH": site, "OPENBLAS_NUM_THREADS": "1"}
        run(*emulated, "-m", "earndyn", "check", cwd=folder, env=env)
        copy_tests(folder)
        run(*emulated, "-m", "pytest", "-q", "--tb=short", *_ARM_TESTS, cwd=folder, env=env)


def clang() -> None:
    """Build with clang and its C++ library libc++, as macOS does, and run the core's tests."""
    folder = conda(
        "clang", "clangxx=20", "libcxx-devel=20", "llvm-openmp=20", "sysroot_linux-64=2.28"
    )
    variables: dict[str, Word] = {
        "CXX": folder / "bin/clang++",
        "CXXFLAGS": "-stdlib=libc++",
        "LDFLAGS": f"-L{folder / 'lib'} -Wl,-rpath,{folder / 'lib'}",
    }
    wheel = compiled(builder(), "clang-wheel", variables, _STRICT)
    with zipfile.ZipFile(wheel) as archive:
        modules = [archive.read(name) for name in archive.namelist() if "/_core_" in name]
    assert modules and all(b"libc++.so" in module for module in modules), "libc++ was not used"
    with elsewhere() as place:
        python = environment(THIS_PYTHON, place / "environment", wheel)
        try_installed(python, place)
        run_tests(python, place, *CORE_TESTS)


def windows() -> None:
    """Compile the core's kernels for 64-bit Windows with MinGW. Nothing is run."""
    compiler = require("x86_64-w64-mingw32-g++-posix", "Install g++-mingw-w64-x86-64-posix.")
    folder = WORK / "windows"
    folder.mkdir(parents=True, exist_ok=True)
    source = folder / "kernels.cpp"
    source.write_text(
        "".join(f'#include "{path}"\n' for path in sorted(ROOT.glob("cpp/core/*/*.cpp")))
    )
    flags = ["-std=c++20", "-O1", "-fopenmp", "-Wa,-mbig-obj", "-shared"]
    flags += ["-Wall", "-Wextra", "-Wshadow", "-Werror"]
    flags += ["-DEIGEN_DONT_PARALLELIZE", "-DEIGEN_MPL2_ONLY", f"-I{ROOT / 'cpp'}"]
    headers = eigen().parents[2] / "include/eigen3"
    run(compiler, *flags, "-isystem", headers, source, "-o", folder / "kernels.dll")
    print("The kernels compile and link for Windows, with no warning.")
