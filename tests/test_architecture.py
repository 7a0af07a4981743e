import ast
import graphlib
import re
from pathlib import Path

import pytest

from earndyn import _core

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "python/earndyn"
# A folder imports only from those before it.
LAYERS = [
    "support",
    "numerics",
    "data/readers",
    "data/layouts",
    "data/intake",
    "data/expressions",
    "data/shaping",
    "data/rules",
    "data/stores",
    "data",
    "moments/estimated_rules",
    "moments",
    "model/algebra",
    "model/schedules",
    "model/parts",
    "model/components",
    "model",
    "parameters",
    "results",
    "estimators",
    "bootstrapping",
    "inference",
    "descriptives",
    "projections",
    "storage",
    "reporting/tables",
    "reporting",
    "reporting/page",
    "cli",
]
CORE_LAYERS = [
    "support",
    "moments",
    "contributions",
    "tape",
    "fitting",
    "kalman",
    "replicates",
    "samplers",
    "sieve",
    "nonlinear",
    "simulated",
]
MODULES = {
    ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts): ast.parse(
        path.read_text("utf-8")
    )
    for path in SOURCE.rglob("*.py")
}
# Python's own named tuples and argparse, the hooks of notebooks, and python-docx's XML.
FOREIGN = {
    "_replace",
    "_fields",
    "_asdict",
    "_option_string_actions",
    "_max_workers",
    "_repr_html_",
    "_tc",
}


def imports(tree):
    """Pairs of a module of the package and a name, wherever in the file they stand."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("earndyn"):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in MODULES else node.module, alias.name


def folder(module):
    """The innermost of the listed folders that holds a module."""
    parts = module.split(".")[1:-1]
    return "/".join(parts) if "/".join(parts) in LAYERS else "".join(parts[:1])


def test_folders_import_one_way():
    folders = {path.parent.name for path in SOURCE.glob("*/__init__.py")}
    assert folders == {layer.partition("/")[0] for layer in LAYERS}
    for module, tree in MODULES.items():
        for other, _ in imports(tree) if folder(module) else ():
            if folder(other):
                assert LAYERS.index(folder(other)) <= LAYERS.index(folder(module)), (module, other)


def test_the_tests_mirror_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in ROOT.glob("tests/**/test_*.py")}
    assert {str(path) for path in folders if not (SOURCE / path).is_dir()} == {
        "core",
        "combinations",
    }


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: {other for other, _ in imports(tree)} for module, tree in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_the_cores_folders_include_one_way():
    assert sorted(CORE_LAYERS) == sorted(path.name for path in (ROOT / "cpp/core").iterdir())
    for path in ROOT.glob("cpp/core/*/*"):
        for other in re.findall(r'#include "core/(\w+)/', path.read_text("utf-8")):
            assert CORE_LAYERS.index(other) <= CORE_LAYERS.index(path.parent.name), path.name


def foreign_private_names(tree):
    """Underscored attributes of other objects that no class of this module defines."""
    defined = set(FOREIGN)
    for node in (
        node for cls in ast.walk(tree) if isinstance(cls, ast.ClassDef) for node in cls.body
    ):
        defined.add(getattr(node, "name", None))
        for part in ast.walk(node):
            if isinstance(getattr(part, "ctx", None), ast.Store):
                defined.add(getattr(part, "attr", getattr(part, "id", None)))
    used = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "super()"):
            used.add(node.attr)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            used.add(str(getattr(node.args[1], "value", "")))
    return {name for name in used - defined if re.fullmatch(r"_[a-z]\w*", name)}


def test_no_module_uses_anothers_private_names():
    for module, tree in MODULES.items():
        assert foreign_private_names(tree) == set(), module
        private = {name for _, name in imports(tree) if re.match("_[A-Za-z]", name)}
        assert private <= {"_core"}, module


@pytest.mark.parametrize("code", ["fit._space", "getattr(panel, '_store')", "self.fit._rank.null"])
def test_that_check_would_notice(code):
    assert foreign_private_names(ast.parse(code))


def test_estimation_and_inference_know_no_model_by_name():
    generic = LAYERS[LAYERS.index("parameters") : LAYERS.index("projections")]
    for module, tree in MODULES.items():
        # ARCH and simulated moments are each the estimator of one model.
        is_generic = folder(module) in generic and not re.search(r"\.(arch|simulated)\.", module)
        for other, _ in imports(tree) if is_generic else ():
            assert not re.search(r"model\.(components\.(?!component$)|presets)", other), module


def test_the_stubs_describe_the_core():
    stubs = {
        getattr(node, "name", None) or node.target.id: node
        for node in ast.parse((SOURCE / "_core.pyi").read_text()).body
        if isinstance(node, ast.ClassDef | ast.FunctionDef | ast.AnnAssign)
    }
    assert set(stubs) - {"tier", "_module"} == {n for n in vars(_core._module) if n[0] != "_"}
    for name, node in stubs.items():
        if isinstance(node, ast.ClassDef):
            members = {getattr(item, "name", None) or item.target.id for item in node.body}
            real = getattr(getattr(_core, name), "__members__", vars(getattr(_core, name)))
            assert {n for n in members if n[0] != "_"} == {n for n in real if n[0] != "_"}, name
