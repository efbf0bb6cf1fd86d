"""Imports point down the layers of docs/architecture.rst."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import pot_accel

ROOT = Path(pot_accel.__file__).parent
LAYERS = [
    "__main__", "__init__", "plugin", "api", "autodiff", "pairs", "sliced", "quadratic", "tasks",
    "result", "stored", "problems", "solvers", "engine", "plans", "inputs", "linalg",
    "costs", "kernels", "arrays", "compiled", "geometry", "theory", "plotting", "guards",
]  # fmt: skip


def imports(file):
    """The dotted names that a file takes from within the package, without the package's own."""
    package = ".".join(("pot_accel", *file.relative_to(ROOT).parts[:-1]))
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}".split(".")[1:] for alias in node.names)


def imported_layers(file):
    return (name if name in LAYERS else "__init__" for name, *_ in imports(file))


def test_no_modules_import_each_other():
    def file_of(parts):
        whole = ROOT.joinpath(*parts).with_suffix(".py")
        return whole if whole.exists() else ROOT.joinpath(*parts[:-1]).with_suffix(".py")

    graph = {file: [*map(file_of, imports(file))] for file in ROOT.rglob("*.py")}
    assert set(TopologicalSorter(graph).static_order()) >= graph.keys()


@pytest.mark.parametrize("file", sorted(ROOT.rglob("*.py")), ids=lambda f: str(f.relative_to(ROOT)))
def test_imports_point_down(file):
    layer = file.relative_to(ROOT).parts[0].removesuffix(".py")
    allowed = set(LAYERS[LAYERS.index(layer) :])
    if layer == "solvers":  # A method knows no cost.
        allowed.remove("costs")
    assert set(imported_layers(file)) <= allowed
