"""A tree of arrays as one flat real vector."""

import itertools
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from scalcg_xp._basics.arrays import Array, is_array, library_name
from scalcg_xp._input.trees import Flattened, flattened, is_tree
from scalcg_xp._input.variables import Variables
from scalcg_xp._vectors import Leaf


@dataclass(frozen=True)
class TreeVariables(Variables):
    """It looks like one vector. The leaves lie in it in the order of their paths."""

    leaves: dict[str, Variables]
    template: Flattened  # it holds only the leaves that are no variables

    @property
    def layout(self) -> list[Any]:
        return [[path, list(leaf.shape), leaf.is_complex] for path, leaf in self.leaves.items()]

    @property
    def has_complex(self) -> bool:
        return any(leaf.is_complex for leaf in self.leaves.values())

    @property
    def arrays(self) -> tuple[Leaf, ...]:
        ends = zip(self._ends(), self.leaves.values(), strict=True)
        return tuple(leaf.arrays[0]._replace(start=end - leaf.n) for end, leaf in ends)

    @property
    def remark(self) -> str:
        fixed = [path for path, leaf in self.template.leaves.items() if type(leaf) is float]
        if not fixed:
            return ""
        return (
            f" Python floats among a model's settings stayed fixed, such as x0{fixed[0]}: make one "
            "an array to vary it."
        )

    def on_numpy(self) -> Variables:
        leaves = {path: leaf.on_numpy() for path, leaf in self.leaves.items()}
        return TreeVariables(**vars(super().on_numpy()), leaves=leaves, template=self.template)

    def name_of(self, k: int) -> str:
        ends = self._ends()
        number = bisect_right(ends, k)
        path, leaf = list(self.leaves.items())[number]
        return path + leaf.name_of(k - ends[number] + leaf.n)

    def unflatten(self, flat: Array) -> Any:
        """The leaves are views, where the library has them."""
        ends, library = self._ends(), library_name(self.xp)
        # Autodiff would pad the gradient of each slice to the whole length.
        if library == "torch":
            pieces = flat.split([leaf.n for leaf in self.leaves.values()])
        elif library == "jax":
            pieces = self.xp.split(flat, ends[:-1])
        else:
            pieces = [flat[start:stop] for start, stop in itertools.pairwise([0, *ends])]
        arrays = {
            path: leaf.unflatten(piece)
            for (path, leaf), piece in zip(self.leaves.items(), pieces, strict=True)
        }
        return self.template.rebuild([arrays.get(*item) for item in self.template.leaves.items()])

    def joined(
        self, tree: Any, name: str, flatten: Callable[[Any, Variables, str], Array]
    ) -> Array:
        """The flat vector of a tree of x's structure, given that of each leaf."""
        given = flattened(tree).leaves if not is_array(tree) else {"": tree}
        carried = self.template.leaves.keys() - self.leaves.keys()
        given = {k: leaf for k, leaf in given.items() if leaf is not None and k not in carried}
        if given.keys() != self.leaves.keys():
            missing, extra = sorted(self.leaves.keys() - given), sorted(given.keys() - self.leaves)
            fault = (
                f"lacks the leaf {missing[0]}" if missing else f"has a leaf {extra[0]}, unlike x"
            )
            raise ValueError(f"{name} {fault}. Give it the structure of x0.")
        return self.xp.concat(
            [flatten(given[path], leaf, f"{name} at {path}") for path, leaf in self.leaves.items()]
        )

    def flat_values(self, value: Any, name: str, missing: float | None = None) -> Array:
        """A number that stands for a branch holds for all its leaves."""
        if not (is_tree(value) or (isinstance(value, (list, tuple)) and len(value) != self.n)):
            return super().flat_values(value, name, missing)
        given, parts, used = flattened(value).leaves, [], set()
        for path, leaf in self.leaves.items():
            owners = [p for p in given if path == p or path.startswith((f"{p}[", f"{p}."))]
            if not owners:
                raise ValueError(f"{name} lacks the leaf {path}. Give it the structure of x0.")
            used.add(owners[0])
            values = leaf.flat_values(given[owners[0]], f"{name} at {path}", missing)
            parts.append(self.xp.broadcast_to(values, (leaf.n,)))
        for path in given.keys() - used - self.template.leaves.keys():
            raise ValueError(f"{name} has a leaf {path}, unlike x. Give it the structure of x0.")
        return self.xp.concat(parts)

    def _ends(self) -> list[int]:
        return list(itertools.accumulate(leaf.n for leaf in self.leaves.values()))
