"""The direction of imports, and the size of folders."""

import ast
from collections import Counter
from graphlib import TopologicalSorter

from helpers import ROOT

PACKAGE = ROOT / "hybridfe"
# Each line may import only from itself and from those above it.
LAYERS = [
    "runtime",
    "models",
    "optimizers",
    "mesh",
    "forms",
    "fe",
    "singular",
    "results",
    "hp.spaces",
    "hp.linalg",
    "hp.discrete",
    "hp.estimators",
    "hp.adaptation",
    "hp.analyses",
    "neural.projection",
    "neural.measurements",
    "neural.training",
    "io",
    "advice arguments driver routes law solution surrogate modes solver",
    "studies",
    "gallery",
    "paper",
    "cli __main__",
]
LINE = {name: number for number, line in enumerate(LAYERS) for name in line.split()}
METHODS = "hp", "neural"
MODULES = [path for path in PACKAGE.rglob("*.py") if path.name != "__init__.py"]
MODULES += [PACKAGE / "gallery/__init__.py"]


def imports_of(path):
    """All dotted names that a module imports, also inside its functions."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def layer_of(name):
    """Return the layer of a dotted name. The package's own name stands for its public interface."""
    parts = [*name.split(".")[1:], "solver"]
    return ".".join(parts[: 2 if parts[0] in METHODS else 1])


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts)


def imported_layers():
    """Yield each module with its layer, and each layer of hybridfe that it imports from."""
    for path in MODULES:
        for name in imports_of(path):
            if name.split(".")[0] == "hybridfe":
                yield path.name, layer_of(name_of(path)), layer_of(name)


def test_no_import_goes_up_the_list():
    assert not [each for each in imported_layers() if LINE[each[2]] > LINE[each[1]]]


def test_the_two_methods_do_not_import_each_other():
    for name, own, other in imported_layers():
        assert {own.split(".")[0], other.split(".")[0]} != set(METHODS), name


def test_no_modules_import_each_other():
    names = {name_of(path): path for path in MODULES}
    graph = {
        module: {known for name in imports_of(path) for known in (name, name.rpartition(".")[0])}
        for module, path in names.items()
    }
    assert set(TopologicalSorter(graph).static_order()) >= set(names)


def test_models_and_optimizers_know_no_finite_elements():
    for path in MODULES:
        if layer_of(name_of(path)) in ("models", "optimizers"):
            packages = {name.split(".")[0] for name in imports_of(path)}
            assert not packages & {"dolfinx", "ufl", "basix", "petsc4py"}


def test_no_folder_is_crowded():
    counts = Counter(path.parent for path in MODULES if not path.name.startswith("__"))
    assert max(counts.values()) <= 15
