"""Imports point down, heavy libraries load late, and only what is listed is public."""

import ast
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import ipde_sparse

PACKAGE = Path(ipde_sparse.__file__).parent
BELOW = {"errors": set(), "levy": set(), "engine": set(), "model": {"levy"}, "formats": {"engine"}}
BELOW["assembly"] = {"model", "levy", "engine"}
BELOW["stepping"] = {"assembly", *BELOW["assembly"]}
PUBLIC = ["ipde_sparse", *(f"ipde_sparse.{name}" for name in ("levy", "gallery", "plotting", "testing"))]


def imported_parts(path):
    depth = len(path.relative_to(PACKAGE).parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == depth:
            yield from [node.module.split(".")[0]] if node.module else (alias.name for alias in node.names)


@pytest.mark.parametrize("part", BELOW)
def test_imports_point_down(part):
    files = [*PACKAGE.glob(f"{part}/**/*.py"), *PACKAGE.glob(f"{part}.py")]
    used = {name for path in files for name in imported_parts(path) if not name.startswith("_")}
    assert files and used <= BELOW[part] | {"errors", part}


def test_importing_loads_no_heavy_library():
    script = "import sys, ipde_sparse; print(*{'numba', 'pyamg', 'matplotlib', 'tqdm', 'petsc4py'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout.strip() == b""


@pytest.mark.parametrize("name", PUBLIC)
def test_what_a_public_module_defines_is_listed_and_documented(name):
    module = importlib.import_module(name)
    defined = {key for key, value in vars(module).items() if getattr(value, "__module__", None) == name}
    assert {key for key in defined if not key.startswith("_")} <= set(module.__all__)
    assert [key for key in module.__all__ if not inspect.getdoc(getattr(module, key))] == []


def test_other_modules_are_private():
    named = {path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py") if not path.name.startswith("_")}
    assert named <= {"cli.py", "errors.py", "plotting.py", "testing.py"}
