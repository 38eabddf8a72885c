"""Imports point down one list and make no circle, even inside functions or for type checkers."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
# A module belongs to the longest name here that it starts with, and imports only from its own line
# and those below.
ORDER = [
    "__main__",
    "cli",
    "arguments precheck",
    "startup",
    "comparison model",
    "api loading",
    "result",
    "draws",
    "plots",
    "predictive",
    "quantiles",
    "io",
    "posterior",
    "discrete",
    "pipeline",
    "rungs",
    "climb",
    "notes",
    "multilevel",
    "training",
    "search",
    "sampling",
    "checks",
    "correction",
    "mcmc",
    "job",
    "maps",
    "stan placement",
    "targets",
    "options",
    "potentials",
    "io.files records keywords capacity",
    "errors",
]
LINES = {f"otstan.{name}": line for line, names in enumerate(ORDER) for name in names.split()}
# A pickled discrete density is rebuilt by `otstan.discrete.restore`.
EXCEPTIONS = {("otstan.discrete.views", "otstan.discrete")}
# The package itself only names the public objects, and loads each on first use.
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "otstan").rglob("*.py")
    if path != ROOT / "otstan" / "__init__.py"
}


def imported(module):
    names = set()
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                assert node.module != "otstan" or inner in FILES or alias.name == "__version__"
                names.add(inner if inner in FILES else node.module)
    return {name for name in names if name in FILES and (module, name) not in EXCEPTIONS}


def line_of(module):
    assert module != "otstan", "A module is missing from ORDER."
    return LINES[module] if module in LINES else line_of(module.rpartition(".")[0])


def test_imports_point_down():
    upward = [(a, b) for a in FILES for b in imported(a) if line_of(b) < line_of(a)]
    assert upward == []


def test_no_imports_make_a_circle():
    TopologicalSorter({module: imported(module) for module in FILES}).prepare()
