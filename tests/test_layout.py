"""Imports point down the layers of docs/architecture.rst."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

import pot_accel

ROOT = Path(pot_accel.__file__).parent
LAYERS = [
    "__main__", "__init__", "plugin", "api", "autodiff", "quadratic", "tasks", "result", "stored",
    "problems", "solvers", "engine", "plans", "inputs", "linalg", "costs", "kernels", "arrays",
    "compiled", "geometry", "theory", "plotting", "guards",
]  # fmt: skip


def imported_layers(file):
    package = ".".join(("pot_accel", *file.relative_to(ROOT).parts[:-1]))
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                name = f"{module}.{alias.name}".split(".")[1]
                yield name if name in LAYERS else "__init__"


@pytest.mark.parametrize("file", sorted(ROOT.rglob("*.py")), ids=lambda f: str(f.relative_to(ROOT)))
def test_imports_point_down(file):
    layer = file.relative_to(ROOT).parts[0].removesuffix(".py")
    allowed = set(LAYERS[LAYERS.index(layer) :])
    if layer == "solvers":  # A method knows no cost.
        allowed.remove("costs")
    assert set(imported_layers(file)) <= allowed
