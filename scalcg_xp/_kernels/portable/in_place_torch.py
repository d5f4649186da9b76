"""The portable kernels on torch's fused, in-place operations. Importing this imports torch.

Each call of torch is slow to start and is a pass over memory, and these need under half as many as
the Array API. Bounds and scales go to the reference, and so does *measure* without a diagonal.
"""

import torch

from scalcg_xp._basics.arrays import LARGEST_TORCH_FACTOR, Array, Namespace, to_host
from scalcg_xp._kernels.portable.formulas import cut
from scalcg_xp._kernels.portable.kernels import PortableKernels
from scalcg_xp._kernels.portable.unpacking import is_beyond_float32, unpacked
from scalcg_xp._kernels.scalars import MOST_GROWTH, in_range, unit_for
from scalcg_xp._vectors import InnerProducts, NewPair, Request, StepUpdate, Vectors, merged

# Where gg, gy, yy, g.g and y.Wy stand among a block's numbers. They are taken of g and y in the
# pairs' precision and unit, which the products with the pairs need anyway.
_OF_COLUMNS = [2, 3, 5, 8, 9]


def _is_plain(v: Vectors) -> bool:
    return v.box is None and v.scale is None


class InPlaceTorchKernels(PortableKernels):
    def __init__(self, xp: Namespace, like: Array) -> None:
        super().__init__(xp, like)
        self._join = torch.cat

    def trial(self, v: Vectors, step: float, point: Array) -> Array:
        if not (_is_plain(v) and self._fits(step)):
            return super().trial(v, step, point)
        if self._whole:
            return torch.add(v.x, v.d, alpha=step)
        for block in self._blocks:  # the same blocks as in `advance`, and so the same rounding
            torch.add(v.x[block], v.d[block], alpha=step, out=point[block])
        return point

    def _fits(self, *factors: float) -> bool:
        return not self._single or max(map(abs, factors)) < LARGEST_TORCH_FACTOR

    def measure(self, v: Vectors, f: Array | float, request: Request) -> InnerProducts:
        if not (_is_plain(v) and v.diagonal is not None and request.pairs and not self._empty):
            return super().measure(v, f, request)
        unit, scalars, tables = unit_for(request.gmax) if v.pairs.narrow else 1.0, [], []
        for block in self._blocks:
            numbers, columns = self._scalars(v, block, unit, request.with_x)
            scalars += numbers
            tables.append(
                self._with_pairs(v, block, request.pairs, columns[:2], columns[2:]).view(-1)
            )
        held = [value for value in (f, v.step_ratio) if isinstance(value, torch.Tensor)]
        fetched = to_host(torch.cat([torch.stack(held + scalars), *tables])).astype(float)
        given, end = fetched[: len(held)].tolist(), len(held) + len(scalars)
        f, ratio = f if isinstance(f, float) else given.pop(0), sum(given, 0.0)
        row = merged(fetched[len(held) : end].reshape(len(tables), -1), 1)
        in_unit = row[_OF_COLUMNS[-2]]
        row[_OF_COLUMNS] = row[_OF_COLUMNS] / unit / unit
        pairs = fetched[end:].reshape(len(tables), 4, -1).sum(axis=0) / unit
        gmax, *sums = row.tolist()
        p = unpacked(v, [gmax], f, sums, pairs, request.with_x, ratio)
        out_of_range = (
            is_beyond_float32(p) if self._single else v.pairs.narrow and not 1e-20 < in_unit < 1e20
        )
        return super().measure(v, f, request) if out_of_range else p

    def _scalars(
        self, v: Vectors, block: slice, unit: float, with_x: bool
    ) -> tuple[list[Array], Array]:
        """The numbers in the order of `formulas.terms`, and the rows g, y, Dg and Dy."""
        g, old, d, diagonal, shadow = (
            cut(a, block) for a in (v.trial_g, v.g, v.d, v.diagonal, v.shadow)
        )
        y, dot = g - old, self._dot
        columns = v.pairs.matrix(4, len(g))
        of_g, of_y, dg, dy = columns.unbind()
        torch.mul(g, unit, out=of_g)
        torch.mul(y, unit, out=of_y)
        torch.mul(of_g, diagonal, out=dg)
        torch.mul(of_y, diagonal, out=dy)
        numbers = [
            *(g.abs().max(), dot(old, d), dot(of_g, dg), dot(of_y, dg), dot(g, d), dot(of_y, dy)),
            *(dot(y, d), dot(d, d / diagonal), dot(of_g, of_g), dot(of_y, of_y * shadow)),
            dot(d, d / shadow),
        ]
        if with_x:
            numbers.append(dot((old if v.trial_step else g).abs(), cut(v.x, block).abs()))
        return numbers, columns

    def advance(self, v: Vectors, move: StepUpdate, point: Array) -> Array:
        (of_g, of_y, of_d), pairs, count = move.direction, v.pairs, move.of_pairs.shape[1]
        on_host, size = in_range(move.of_pairs, pairs.narrow)
        if not (_is_plain(v) and self._fits(move.step, move.next_step, of_y, size)):
            return super().advance(v, move, point)
        if move.anchor_step is not None:
            v.anchor = self.trial(v, move.anchor_step, v.anchor)
        weights = pairs.uploaded(on_host).unbind() if count else []
        for block in self._blocks:
            x, d = cut(v.x, block), cut(v.d, block)
            x.add_(d, alpha=move.step)
            g, y = _slide(v.g, v.trial_g, block, move.slide, needs_change=v.mg is None)
            if v.mg is not None:
                g, y = _slide(v.mg, v.trial_mg, block, move.slide, needs_change=True)
            inner, outer = (of_g * g).add_(y, alpha=of_y), []
            for slots, s, t in pairs.used(count, block):
                of_s, of_t = weights if slots.stop is None else (row[slots] for row in weights)
                inner.add_(self._weighted_sum(of_t, t), alpha=size)
                outer.append(self._weighted_sum(of_s, s))
            if move.keep:
                _store(v, block, move.keep, d, y)
            d = d.mul_(of_d) if of_d else d.zero_()  # the old d may hold an inf
            d = d.add_(inner) if v.diagonal is None else d.addcmul_(inner, cut(v.diagonal, block))
            for part in outer:
                d.add_(part, alpha=size)
            if not self._whole:
                torch.add(x, d, alpha=move.next_step, out=point[block])
        return self.trial(v, move.next_step, None) if self._whole else point


def _slide(
    old: Array, new: Array, block: slice, slide: float, needs_change: bool
) -> tuple[Array, Array]:
    """Bring `old` to the new x. Returns its value at the trial, and its change up to there."""
    old, new = cut(old, block), cut(new, block)
    change = new - old if slide or needs_change else None
    if slide:
        torch.add(new, change, alpha=slide, out=old)
    else:
        old.copy_(new)
    return new, change


def _store(v: Vectors, block: slice, keep: NewPair, d: Array, change: Array) -> None:
    s, y = (cut(row, block) for row in v.pairs.pair(keep.slot))
    torch.mul(d, keep.d_factor, out=s)
    torch.mul(change, keep.y_factor, out=y)
    if v.shadow is not None:
        shadow = cut(v.shadow, block)
        shrink = (y * y).mul_(shadow).addcdiv_(s * s, shadow, value=-1)
        shadow.div_(shrink.add_(1).clamp_(min=1 / MOST_GROWTH))
