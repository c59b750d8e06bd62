"""No module imports itself by way of others. The layers themselves are checked by `make lint`."""

import ast
import graphlib
from pathlib import Path

import msll_large

ROOT = Path(msll_large.__file__).parent
# Their methods that save, plot, report or read tables import from above; see docs/architecture.md.
WITH_CONVENIENCE_METHODS = {"msll_large.problem._experiment", "msll_large.results._result"}


def name_of(path):
    parts = path.relative_to(ROOT.parent).with_suffix("").parts
    return ".".join(parts[:-1] if parts[-1] == "__init__" else parts)


def imported_by(path, modules):
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in tree.body if name_of(path) in WITH_CONVENIENCE_METHODS else ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in modules else node.module


def test_imports_have_no_cycle_even_inside_functions():
    modules = {name_of(path): path for path in ROOT.rglob("*.py")}
    graph = {name: set(imported_by(path, modules)) & set(modules) for name, path in modules.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("msll_large.integrate.flow") < order.index("msll_large.fitting._solve")
