"""Constraints that the caller keeps through the gradient: zeros, sums and symmetries.

If every gradient lies in a subspace, steps in their span stay in it, but those in a metric M need
not. So each direction is projected onto that subspace. With Q that projection, this is exactly the
direction in the metric Q M Q, and no inner product changes.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import InitVar, asdict, dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from scalcg_xp._basics.arrays import Array, Namespace, cast, dtype_name, fetched, joined
from scalcg_xp._basics.jitting import as_one_program, fetching
from scalcg_xp._basics.reductions import any_of, squares_of, sums_along
from scalcg_xp._metrics.kinds.evidence import AT_ONCE
from scalcg_xp._metrics.learning.components import ComponentSums, has_components
from scalcg_xp._vectors import (
    SHORT,
    Box,
    ConstraintChanges,
    Leaf,
    MetricOptions,
    Table,
    Total,
    Workspace,
)

# The share of a gradient's norm that may break an invariant by rounding.
_ROUNDING = {"float64": 1e-6, "float32": 3e-3}
# An invariant is let go once this share of the present gradient breaks it.
_MOST_SHARE = 0.03
_STEPS_PER_CHECK = 10

_SUM, _FLIP, _SWAP = range(3)


class Invariant(NamedTuple):
    """The sums along some axes are zero; or flipping or swapping them gives +g or -g."""

    leaf: Leaf
    kind: int
    axes: tuple[int, ...]
    signs: tuple[float, ...] = ()  # of a symmetry; for real and imaginary parts apart
    first_squares: float = 0.0  # g.g where it was found, which sets the size of rounding errors

    def _image(self, xp: Namespace, a: Array) -> Array:
        if self.kind == _FLIP:
            return xp.flip(a, axis=self.axes)
        order, (i, j) = list(range(a.ndim)), self.axes
        order[i], order[j] = j, i
        return xp.permute_dims(a, tuple(order))

    def sums(self, xp: Namespace, g: Array) -> list[Array]:
        """g.g, and what `holds` needs besides."""
        a = self.leaf.of(xp, g)
        squares = squares_of(xp, joined(xp, [a]))
        if self.kind == _SUM:
            return [squares, xp.sum(sums_along(xp, a, self.axes) ** 2)]
        return [squares, sums_along(xp, a * self._image(xp, a), tuple(self.leaf.axes))]

    def if_it_holds(self, sums: Table, rounding: float) -> "Invariant | None":
        squares, *others = sums.tolist()
        signs: tuple[float, ...] = ()
        broken, terms = others[0], math.prod(self.leaf.shape[k] for k in self.axes)
        if self.kind != _SUM:
            signs = tuple(math.copysign(1.0, product) for product in others)
            broken, terms = (squares - sum(map(abs, others))) / 2, 1
        first = max(self.first_squares, squares)
        if broken <= rounding**2 * first < math.inf and broken <= _MOST_SHARE**2 * terms * squares:
            return self._replace(signs=signs, first_squares=first)
        return None

    def projected(self, xp: Namespace, a: Array, support: Array | None) -> Array:
        """The nearest array that keeps it, and is zero where `support` is."""
        if self.kind == _SUM and support is None:
            return a - sums_along(xp, a, self.axes) / math.prod(a.shape[k] for k in self.axes)
        if self.kind == _SUM:
            total, count = (sums_along(xp, b, self.axes) for b in (a, support))
            return a - support * (total / (count + 1e-30))
        image = self._image(xp, a)
        if xp is np and support is None and len(set(self.signs)) == 1:
            return self._projected_in_place(a, image)
        if len(set(self.signs)) > 1:
            image = xp.stack([sign * image[..., k] for k, sign in enumerate(self.signs)], axis=-1)
        both = a - image if max(self.signs) < 0 else a + image
        both *= 0.5 if support is None else 0.5 * support
        return both

    def _projected_in_place(self, a: Array, image: Array) -> Array:
        """In blocks that stay in cache, each of which also gives its image."""
        length, where = a.shape[self.axes[0]], [slice(None)] * a.ndim
        rows = max(1, AT_ONCE * length // a.size)
        for start in range(0, (length + 1) // 2 if self.kind == _FLIP else length, rows):
            if self.kind == _SWAP:
                where[self.axes[1]] = slice(start, None)
            where[self.axes[0]] = slice(start, start + rows)
            both = (np.subtract if self.signs[0] < 0 else np.add)(a[*where], image[*where])
            both *= 0.5
            a[*where], image[*where] = both, -both if self.signs[0] < 0 else both
        return a


@dataclass
class Constraints:
    """Sums are looked for at x0, and symmetries once a metric mixes the entries."""

    space: InitVar[Workspace]
    options: InitVar[MetricOptions]
    found: list[Invariant] = field(default_factory=list)
    age: int | None = None  # steps since a check; None before the first search
    first_squares: float = 0.0  # not zero if the sum over all processes is kept
    has_zeros: bool = False
    has_old_pairs: bool = False  # of another objective, which may move what is now frozen
    anywhere: bool = False  # any process has work to do

    def __post_init__(self, space: Workspace, options: MetricOptions) -> None:
        self._space, self._options = space, options
        self._rounding = _ROUNDING[dtype_name(space.v.x.dtype)]
        self.of_components: list[ComponentSums] = []
        self.found = [
            Invariant(Leaf.from_stored(leaf), kind, tuple(axes), tuple(signs), first)
            for leaf, kind, axes, signs, first in self.found
        ]

    def stored(self) -> dict[str, Any]:
        return asdict(self) | {"found": [[each.leaf.stored(), *each[1:]] for each in self.found]}

    def arrays(self) -> dict[str, Array]:
        """What a checkpoint stores beside the scalars."""
        return {f"components{each.leaf.start}": each.first_squares for each in self.of_components}

    def restore(self, arrays: Mapping[str, Array]) -> None:
        """From `arrays`, of a run on the same graphs."""
        for leaf in self._options.leaves:
            if leaf.graph and (name := f"components{leaf.start}") in arrays:
                sums = ComponentSums(self._space.xp, leaf, self._space.v.x)
                sums.first_squares = self._space.copy_in(arrays[name])
                self.of_components.append(sums)

    def find_sums(self, total: Total) -> None:
        """Any sums that are zero make that of their whole array zero, which is quick to see."""
        space, xp, g = self._space, self._space.xp, self._space.v.g
        whole = Leaf(0, (space.size,))
        leaves = [leaf.without_graph() for leaf in self._options.leaves or [whole] if leaf.size]
        sums, candidates = (
            _of_leaves(xp, leaves, g).reshape(-1, 2) if leaves else np.zeros((0, 2)),
            [],
        )
        for leaf, (plain, squares) in zip(leaves, sums.tolist(), strict=True):
            if 0 < squares < math.inf and plain * plain <= self._rounding**2 * squares:
                candidates += self._sums_of(leaf)
        self.age, self.found = 0, self._holding(list(dict.fromkeys(candidates)), g)
        split = (leaf for leaf in self._options.leaves if leaf.graph and has_components(leaf.graph))
        self.of_components = [ComponentSums(xp, leaf, g) for leaf in split]
        self._check_components(g)
        plain, squares, count = total(np.append(sums.sum(axis=0), self._count)).tolist()
        if plain * plain <= self._rounding**2 * squares < math.inf and squares:
            if self._options.is_split:
                self.first_squares = squares
            elif len(leaves) > 1:
                self.found.append(Invariant(whole, _SUM, (0,), (), squares))
        self.anywhere = bool(count or self.found or self.first_squares)

    @property
    def _count(self) -> int:
        return len(self.found) + len(self.of_components)

    def _check_components(self, g: Array) -> None:
        tolerances = self._rounding, _MOST_SHARE
        self.of_components = [each for each in self.of_components if each.check(g, *tolerances)]

    def _sums_of(self, leaf: Leaf) -> list[Invariant]:
        """Along its own axes; or, if it has just one, along that of any table that it holds."""
        axes = [k for k in leaf.axes if leaf.shape[k] > 1]
        subsets = [some for k in range(len(axes)) for some in itertools.combinations(axes, k + 1)]
        found = [Invariant(leaf, _SUM, some) for some in subsets]
        if len(axes) == 1 and self._options.leaves:
            found += dict.fromkeys(self._finest_sum(leaf, ends) for ends in ((0, 2), (2, 0)))
        return found

    def _finest_sum(self, leaf: Leaf, ends: tuple[int, int]) -> Invariant:
        """Along the middle of three axes, which gives its factors to the `ends` in turn."""
        shape = [1, leaf.size // (1 + leaf.is_complex), 1]
        for end in ends:
            for prime in _prime_factors(shape[1]):
                finer = shape.copy()
                finer[1], finer[end] = shape[1] // prime, shape[end] * prime
                each = Invariant(leaf.reshaped(*finer), _SUM, (1,))
                if finer[1] > 1 and self._holding([each], self._space.v.g):
                    shape = finer
        if shape[0] == shape[2] == 1:
            return Invariant(leaf, _SUM, (leaf.shape.index(shape[1]),))
        return Invariant(leaf.reshaped(*shape), _SUM, (1,))

    def changes_by(self, g: Array, total: Total) -> ConstraintChanges:
        """How this gradient differs from the one at x."""
        xp, v, broken = self._space.xp, self._space.v, 0
        new_zeros, zeros = map(int, _zeros(xp, g, v.g)) if self._space.size else (0, 0)
        if not v.box:
            if self.first_squares:
                (plain,) = total(fetched(xp, [xp.sum(g)]))
                broken += plain * plain > self._rounding**2 * self.first_squares
            held = self._holding(self.found, v.g)
            broken += len(held) - len(self._holding(held, g))
        return ConstraintChanges(broken, new_zeros, zeros)

    def find_symmetries(self, leaves: list[Leaf], total: Total) -> None:
        """Of these leaves, which a new metric mixes."""
        sums = [each for each in self.found if each.kind == _SUM]
        self.found = [each for leaf in leaves for each in _symmetries_of(leaf)] + sums
        self._check(total, mixes=True)

    def project(self, total: Total, mixes: bool) -> None:
        """Make the direction keep them. If the metric `mixes` entries, that includes the zeros."""
        assert self.age is not None
        if self.age % _STEPS_PER_CHECK == 0:
            self._check(total, mixes)
        self.age += 1
        if self.anywhere:
            v = self._space.v
            held = [v.d]
            v.d = None  # each projection can then free the array before it
            v.d = self.projected(held.pop(), total)

    def projected(self, d: Array, total: Total) -> Array:
        """The nearest direction that keeps them. It may overwrite `d`."""
        xp, v, support = self._space.xp, self._space.v, None
        if not self.anywhere:
            return d
        d = d if v.scale is None else v.scale * d
        if v.box or self.has_zeros:
            d, support = _masked(xp, d, v.g)
        for each in _without_implied(tuple(self.found)):
            d = _projected(xp, each._replace(signs=tuple(map(int, each.signs))), d, support)
        if self.first_squares:
            ones = xp.ones_like(d) if support is None else support
            plain, count = total(fetched(xp, [xp.sum(d), xp.sum(ones)])).tolist()
            d = d - plain / max(count, 1.0) * ones
        # These come last, since a sum over more may hold by chance, and keeping it shifts them all.
        for sums in self.of_components:
            d = sums.projected(d, support)
        return d if v.scale is None else d / v.scale

    def let_symmetries_go(self) -> None:
        """The sums are checked again before their next use."""
        self.found = [each for each in self.found if each.kind == _SUM]
        self.age = self.age and 0

    def _check(self, total: Total, mixes: bool) -> None:
        space, xp, v = self._space, self._space.xp, self._space.v
        g, sums = v.g, [0.0, 0.0, 0.0]
        if space.size:
            g, own = _free_part(xp, v.x, g, v.box)
            sums = fetched(xp, [own]).tolist()
        self.found = self._holding(self.found, g)
        self._check_components(g)
        self.age, self.has_zeros = 1, bool(sums[2])
        plain, squares, zeros, count, n = total(np.array([*sums, self._count, space.size]))
        limit = min(self._rounding**2 * self.first_squares, _MOST_SHARE**2 * n * squares)
        if not plain * plain <= limit:
            self.first_squares = 0.0
        zeros *= mixes or self.has_old_pairs
        self.anywhere = bool(count or self.first_squares or zeros)

    def _holding(self, candidates: list[Invariant], g: Array) -> list[Invariant]:
        xp, found = self._space.xp, []
        numbers = (
            _of_invariants(xp, [Invariant(*each[:3]) for each in candidates], g)
            if candidates
            else np.zeros(0)
        )
        for each in candidates:
            count = 2 + (each.kind != _SUM and each.leaf.is_complex)
            found.append(each.if_it_holds(numbers[:count], self._rounding))
            numbers = numbers[count:]
        return [each for each in found if each]


@fetching
def _of_leaves(xp: Namespace, leaves: list[Leaf], g: Array) -> list[Array]:
    parts = [Leaf(leaf.start, (leaf.size,)).of(xp, g) for leaf in leaves]
    return [each for a in parts for each in (xp.sum(a), squares_of(xp, a))]


@fetching
def _zeros(xp: Namespace, g: Array, earlier: Array) -> list[Array]:
    """How many entries of g are zero where the `earlier` gradient's are not, and in all."""
    flags = (g == 0) & (earlier != 0), g == 0
    return [xp.sum(cast(xp, a, xp.int32)) for a in flags]


@fetching
def _of_invariants(xp: Namespace, invariants: list[Invariant], g: Array) -> list[Array]:
    return [part for each in invariants for part in each.sums(xp, g)]


@as_one_program
def _free_part(xp: Namespace, x: Array, g: Array, box: Box | None) -> tuple[Array, Array]:
    """g without what a bound holds; its sum and its squares, and whether g has zeros."""
    free = xp.where(box.holds(x, g), 0.0, g) if box else g
    has_zeros = cast(xp, any_of(xp, g == 0), g.dtype)
    return free, xp.stack([xp.sum(free), squares_of(xp, free), has_zeros])


@as_one_program
def _masked(xp: Namespace, d: Array, g: Array) -> tuple[Array, Array]:
    support = cast(xp, (d != 0) & (g != 0), d.dtype)
    return d * support, support


@as_one_program
def _projected(xp: Namespace, each: Invariant, flat: Array, support: Array | None) -> Array:
    leaf = each.leaf
    own = None if support is None else leaf.of(xp, support)
    return leaf.put(xp, flat, each.projected(xp, leaf.of(xp, flat), own))


def _prime_factors(n: int) -> list[int]:
    least = next((k for k in range(2, math.isqrt(n) + 1) if n % k == 0), n)
    return [least, *_prime_factors(n // least)] if n > 1 else []


@lru_cache(8)
def _without_implied(found: tuple[Invariant, ...]) -> list[Invariant]:
    """A sum follows from any that it is made of, and a flip from the flips of all its axes."""

    def is_implied(b: Invariant) -> bool:
        place = b.kind, b.leaf.start, b.leaf.size
        others = [a for a in found if a is not b and (a.kind, a.leaf.start, a.leaf.size) == place]
        parts = [a for a in others if a.leaf == b.leaf and set(a.axes) < set(b.axes)]
        if b.kind == _SUM:
            return bool(parts or (others and len(b.axes) == len(b.leaf.axes)))
        return len(parts) == len(b.axes)

    return [each for each in found if not is_implied(each)]


def _symmetries_of(leaf: Leaf) -> list[Invariant]:
    axes = [k for k in leaf.axes if leaf.shape[k] > 1]
    long = tuple(k for k in axes if leaf.shape[k] > SHORT)
    found = [Invariant(leaf, _FLIP, some) for some in dict.fromkeys([*zip(axes), long]) if some]
    side = math.isqrt(leaf.shape[0])
    is_square = len(leaf.axes) == 1 and side * side == leaf.shape[0]
    view = leaf.reshaped(side, side) if is_square else leaf
    sizes = view.shape
    pairs = [(i, j) for i, j in itertools.combinations(view.axes, 2) if 1 < sizes[i] == sizes[j]]
    return found + [Invariant(view, _SWAP, pair) for pair in pairs]
