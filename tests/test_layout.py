"""The direction of imports, and the size of folders."""

import ast
from collections import Counter
from graphlib import TopologicalSorter

from helpers import ROOT

PACKAGE = ROOT / "hybridfe"
# Each line may import only from itself and from those above it.
LAYERS = [
    "errors runtime startup parallel hardware",
    "models",
    "optimizers",
    "mesh",
    "evaluated problem",
    "forms",
    "fe",
    "singular",
    "function report limits reactions",
    "local",
    "measurements",
    "training",
    "io",
    "driver solution modes solver",
    "gallery",
    "paper",
    "cli __main__",
]
LINE = {name: number for number, line in enumerate(LAYERS) for name in line.split()}
MODULES = [path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"]


def imports_of(path):
    """All dotted names that a module imports, also inside its functions."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def layer_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def test_no_import_goes_up_the_list():
    # The package's own name stands for its public interface.
    upwards = [
        (str(path), name)
        for path in MODULES
        for name in imports_of(path)
        if name.split(".")[0] == "hybridfe"
        and LINE[f"{name}.solver".split(".")[1]] > LINE[layer_of(path)]
    ]
    assert not upwards


def test_no_modules_import_each_other():
    names = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in MODULES}
    graph = {
        module: {known for name in imports_of(path) for known in (name, name.rpartition(".")[0])}
        for module, path in names.items()
    }
    assert set(TopologicalSorter(graph).static_order()) >= set(names)


def test_models_and_optimizers_know_no_finite_elements():
    for path in MODULES:
        if layer_of(path) in ("models", "optimizers"):
            packages = {name.split(".")[0] for name in imports_of(path)}
            assert not packages & {"dolfinx", "ufl", "basix", "petsc4py"}


def test_no_folder_is_crowded():
    counts = Counter(path.parent for path in MODULES if not path.name.startswith("__"))
    assert max(counts.values()) <= 15
