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
# Each folder may import from those in earlier rows, and from earlier ones in its own row.
LAYERS = [
    ["_types", "errors"],
    ["parallel"],
    ["levy", "model", "engine.operators", "engine.policy", "engine.solvers", "engine", "plotting"],
    ["assembly.geometry", "assembly.local", "assembly.jumps", "assembly", "formats"],
    ["stepping"],
    ["accuracy"],
    ["gallery", "testing", "", "cli", "__main__"],
]
ORDER = [folder for layer in LAYERS for folder in layer]
APART = {"model": {"engine"}, "engine": {"model", "levy"}, "plotting": {"model", "levy"}, "assembly": {"plotting"}}
APART["formats"] = {"assembly", "model", "levy", "plotting"}
PUBLIC = ["ipde_sparse", *(f"ipde_sparse.{name}" for name in ("levy", "gallery", "plotting", "testing"))]


def folder_of(parts):
    """The folder, or the module at the top, to which a dotted name belongs."""
    return next(name for name in (".".join(parts[:2]), ".".join(parts[:1]), "") if name in ORDER)


def imports():
    """The importing folder, the dotted name imported from, and the name taken; those for annotations too."""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                source = [*parts[: len(parts) - node.level], *filter(None, (node.module or "").split("."))]
                for alias in node.names:
                    whole = ".".join([*source, alias.name]) in ORDER
                    yield folder_of(parts), *(([*source, alias.name], "") if whole else (source, alias.name))


def test_imports_point_down():
    pairs = {(folder, folder_of(source)) for folder, source, _ in imports()}
    assert {folder for folder, _ in pairs} >= set(ORDER) - {"_types", "errors"}
    assert {(a, b) for a, b in pairs if ORDER.index(b) > ORDER.index(a)} == set()
    assert {(a, b) for a, b in pairs if b.split(".")[0] in APART.get(a.split(".")[0], ())} == set()


def test_no_folder_reaches_into_another():
    foreign = [(folder, source, name) for folder, source, name in imports() if folder_of(source) != folder]
    assert [found for found in foreign if ".".join(found[1]) not in ORDER] == []
    assert [found for found in foreign if found[2].startswith("_") and found[2] != "__version__"] == []


def test_every_folder_says_what_it_is_for():
    assert [path for path in PACKAGE.rglob("__init__.py") if not ast.get_docstring(ast.parse(path.read_bytes()))] == []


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
    assert named <= {"errors.py", "testing.py"}
