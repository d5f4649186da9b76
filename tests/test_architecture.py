"""The rules of docs/architecture.md."""

import ast
from pathlib import Path

import scalcg_xp

ROOT = Path(scalcg_xp.__file__).parent
# Each may import those before it.
ORDER = [
    *("_basics", "_vectors", "_kernels", "_metrics", "_algorithm", "_distributed", "_input"),
    *("_objective", "_checkpoints", "_reporting", "_run", "_minimize", "problems", "_frontends"),
    *("_torch", "optim", "_atoms", "ase", "_pickling", "__init__", "__main__"),
]
# Their files stand alone, so each is its own door.
OPEN = "_basics", "_frontends", "_torch", "_atoms"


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


def doors(names):
    return {name.split(".")[0] if name.startswith(OPEN) else name for name in names}


def test_imports_point_one_way_and_go_through_doors():
    imports = imports_by_part()
    assert set(imports) == set(ORDER)
    for part, names in imports.items():
        assert doors(names) <= set(ORDER[: ORDER.index(part)]), part


def test_the_algorithm_and_the_problems_keep_to_themselves():
    imports = imports_by_part()
    assert imports["_algorithm"] == {"_basics.quiet", "_basics.status", "_vectors"}
    assert doors(imports["problems"]) == {"_basics"}
    assert "_metrics" not in imports["_checkpoints"]
