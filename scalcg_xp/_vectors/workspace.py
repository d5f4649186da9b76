"""The arrays of one process: how they come in, go out, and are given up."""

from collections.abc import Mapping

from scalcg_xp._basics.adapters import Adapter
from scalcg_xp._basics.arrays import Array, copied, has_failed
from scalcg_xp._basics.quiet import quiet_caller
from scalcg_xp._basics.reductions import any_of
from scalcg_xp._vectors.box import Box
from scalcg_xp._vectors.kernels import Kernels, Vectors
from scalcg_xp._vectors.pairs import Pairs, is_of_a_pair


class Workspace:
    """Arrays come in and go out flat, in the caller's library. `v` is in that of the kernels."""

    def __init__(
        self,
        kernels: Kernels,
        adapter: Adapter,
        start: Mapping[str, Array],
        pairs: tuple[str, int],
        scale: Array | None = None,
        box: Box | None = None,
    ) -> None:
        """`start` holds x, and may hold g, d, mg, the anchor and the base. `pairs` are their
        precision and their limit. Every array is copied.
        """
        self.kernels, self.adapter, self.xp = kernels, adapter, kernels.xp
        self.quietly = quiet_caller()
        self.intact = True  # False if an update was cut short
        names = "x", "g", "d", "mg", "anchor", "base"
        own: dict[str, Array] = {k: self.copy_in(start[k]) if k in start else None for k in names}
        own["scale"] = None if scale is None else self.copy_in(scale)
        own["box"] = box and box.map(self.copy_in)
        self.v = Vectors(pairs=Pairs(self.xp, own["x"], *pairs), **own)
        self.size = int(self.v.x.shape[0])

    def copy_in(self, array: Array) -> Array:
        return copied(self.xp, self.adapter.to_kernels(array))

    def copy_out(self, array: Array) -> Array:
        return self.adapter.to_caller(copied(self.xp, array))

    def load_pairs(self, stored: Mapping[str, Array], count: int) -> None:
        """Copy in s0, y0, s1, ..."""
        pairs, to_kernels = self.v.pairs, self.adapter.to_kernels
        for slot in range(count):
            if slot == pairs.slots:
                pairs.grow()
            pairs.put(slot, slice(None), *(to_kernels(stored[f"{side}{slot}"]) for side in "sy"))

    def clip_to_box(self) -> bool:
        """Clip x, the anchor and the base to the box. Returns whether any was outside."""
        v, outside = self.v, False
        for name in ("x", "anchor", "base"):
            if v.box and (point := getattr(v, name)) is not None:
                setattr(v, name, inside := v.box.clip(self.xp, point))
                outside |= bool(any_of(self.xp, inside != point))
        return outside

    def drop_failed(self) -> bool:
        """Let go of vectors that could not be computed. Returns whether all are intact."""
        for name in ("g", "d", "mg", "anchor", "base"):
            if has_failed(getattr(self.v, name)):
                setattr(self.v, name, None)
                self.intact = False
        return self.intact

    def borrow(self, name: str) -> Array:
        """One of the `Vectors`, or s0, y0, ..., valid until the run goes on."""
        if is_of_a_pair(name):
            return self.adapter.to_caller(self.v.pairs.pair(int(name[1:]))[name[0] == "y"])
        vector = getattr(self.v, name)
        # Once g and d are lost, the state says that they are void, and any finite vector will do.
        return self.adapter.to_caller(self.v.x if vector is None else vector)
