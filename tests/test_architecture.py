import ast
import inspect
import re
from pathlib import Path

import earndyn as ed
from earndyn import _core

SOURCE = Path(__file__).parents[1] / "python/earndyn"
LAYERS = [
    "data",
    "moments",
    "inference",
    "model",
    "estimation",
    "resampling",
    "storage",
    "reporting",
    "cli",
]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("earndyn"):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    def layer(name):
        return LAYERS.index(name) if name in LAYERS else -1

    assert sorted(LAYERS) == sorted(path.parent.name for path in SOURCE.glob("*/__init__.py"))
    for path in SOURCE.rglob("*.py"):
        own = path.relative_to(SOURCE).parts[0]
        for name in imported(path) if not own.startswith("__") else ():
            assert layer(name.split(".")[1]) <= layer(own), f"{path.name} imports {name}"


def test_estimation_and_inference_know_no_model_by_name():
    for folder in ("inference", "estimation", "resampling"):
        for path in (SOURCE / folder).glob("*.py"):
            assert not [
                name
                for name in imported(path)
                if re.search(r"model\.(components|presets|schedules)", name)
            ], path.name


def test_only_intended_names_are_public():
    names = {
        name for name, item in vars(ed).items() if name[0] != "_" and not inspect.ismodule(item)
    }
    assert names == set(ed.__all__) - {"presets", "__version__"}
    reference = (SOURCE.parents[1] / "docs/api.md").read_text("utf-8")
    assert [name for name in ed.__all__ if not re.search(rf"`{name}\b", reference)] == []
    assert all(getattr(ed, name).__doc__ for name in names)


def test_the_stubs_describe_the_core():
    stubs = {
        node.name: node
        for node in ast.parse((SOURCE / "_core.pyi").read_text()).body
        if hasattr(node, "name")
    }
    assert set(stubs) == {name for name in vars(_core._module) if name[0] != "_"}
    for name, node in stubs.items():
        if isinstance(node, ast.ClassDef):
            methods = {item.name for item in node.body if isinstance(item, ast.FunctionDef)} - {
                "__init__"
            }
            assert methods == {method for method in vars(getattr(_core, name)) if method[0] != "_"}
