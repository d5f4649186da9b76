"""The rules of docs/architecture.md."""

import ast
from pathlib import Path

import scalcg_xp

ROOT = Path(scalcg_xp.__file__).parent
BASICS = {
    "_adapters",
    "_arrays",
    "_backend",
    "_bounds",
    "_cuda",
    "_errors",
    "_memory",
    "_numba",
    "_quiet",
    "_status",
    "_threads",
}
# Each may import those before it.
ORDER = [
    *("_vectors", "_algorithm", "_distributed", "_input", "_objective", "_checkpoints"),
    *("_reporting", "_out_of_memory", "_run", "_minimize", "problems", "_frontends", "optim"),
    *("_pickling", "__init__", "__main__"),
]


def imports_by_part():
    found = {}
    for path in ROOT.rglob("*.py"):
        part, tree = path.relative_to(ROOT).with_suffix("").parts[0], ast.parse(path.read_text())
        names = found.setdefault(part, set())
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.module == "scalcg_xp":
                names |= {f"scalcg_xp.{alias.name}" for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names.add(node.module)
    prefix = "scalcg_xp."
    return {
        part: {
            name.removeprefix(prefix)
            for name in names
            if name.startswith(prefix) and name.split(".")[1] != part
        }
        for part, names in found.items()
    }


def test_imports_point_one_way_and_go_through_doors():
    imports = imports_by_part()
    assert set(imports) == BASICS | set(ORDER)
    for part, names in imports.items():
        below = BASICS.union(ORDER[: ORDER.index(part)] if part in ORDER else [])
        # The front ends stand alone, so each is its own door.
        assert {"_frontends" if n.startswith("_frontends.") else n for n in names} <= below, part


def test_the_algorithm_and_the_problems_keep_to_themselves():
    imports = imports_by_part()
    assert imports["_algorithm"] == {"_quiet", "_status", "_vectors"}
    assert imports["problems"] <= BASICS
