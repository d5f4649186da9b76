"""The loops of `graphs.py`, on flat arrays. A block's side is a constant to the compiler.

Their indices are unsigned, which spares each access a test for a negative one.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy import uint64

from scalcg_xp._basics.arrays import Array
from scalcg_xp._basics.compiling import compiled
from scalcg_xp._kernels.portable.graphs import DAMPING, FIRST, ISOTROPY, RESIDUAL, TURN

_Loop = Callable[..., None]


@cache
def sorting() -> _Loop:
    def sort(keys: Array, starts: Array, order: Array) -> None:
        for key in keys:
            starts[uint64(key + 2)] += 1
        for k in range(1, starts.size):
            starts[k] += starts[k - 1]
        for k in range(keys.size):
            place = uint64(keys[k] + 1)
            order[uint64(starts[place])] = k
            starts[place] += 1

    return compiled(sort)


@cache
def summing_for(fixed_width: int, largest: bool) -> _Loop:
    def sums(
        _: int, first: int, last: int, starts: Array, index: Array, a: Array, out: Array, given: int
    ) -> None:
        width = fixed_width if fixed_width else given
        for row in range(first, last):
            for c in range(width):
                total = a.dtype.type(0)
                for e in range(uint64(starts[row]), uint64(starts[row + 1])):
                    term = a[uint64(index[e] * width + c)]
                    total = max(total, term) if largest else total + term
                out[uint64(row * width + c)] = total

    return compiled(sums, (fixed_width, largest))


@cache
def choosing() -> _Loop:
    def strongest(
        _: int,
        first: int,
        last: int,
        starts: Array,
        index: Array,
        others: Array,
        weights: Array,
        allowed: Array,
        choices: Array,
        offers: Array,
    ) -> None:
        for row in range(first, last):
            choice, best = -1, weights.dtype.type(0)
            for e in range(uint64(starts[row]), uint64(starts[row + 1])):
                offer = weights[uint64(index[e])] * allowed[uint64(others[e])]
                choice, best = others[e] if offer >= best else choice, max(best, offer)
            choices[row], offers[row] = choice if best > 0 else -1, best

    return compiled(strongest)


@cache
def moments_for(side: int, is_wide: bool) -> _Loop:
    def moments(
        _: int, first: int, last: int, i: Array, j: Array, a: Array, out: Array, given: int
    ) -> None:
        columns = given if is_wide else 1
        for e in range(first, last):
            here, there = i[e] * side * columns, j[e] * side * columns
            for p in range(side):
                for q in range(side):
                    total = a.dtype.type(0)
                    for c in range(columns):
                        one = a[uint64(here + p + c)] - a[uint64(there + p + c)]
                        total += one * (a[uint64(here + q + c)] - a[uint64(there + q + c)])
                    out[uint64((e * side + p) * side + q)] = total

    return compiled(moments, (side, is_wide), reorders_sums=True)


@cache
def turning_for(side: int) -> _Loop:
    def turned(
        _: int,
        first: int,
        last: int,
        springs: Array,
        s: Array,
        z: Array,
        of_s: Array,
        of_z: Array,
        ratios: Array,
        out: Array,
    ) -> None:
        w, a, b, g = np.empty(9), np.empty(9), np.empty(9), np.empty(9)

        def multiply(left: Array, right: Array, into: Array, transposes: bool) -> float:
            trace = 0.0
            for p in range(side):
                for q in range(side):
                    total = 0.0
                    for m in range(side):
                        total += (
                            left[m * side + p if transposes else p * side + m] * right[m * side + q]
                        )
                    into[p * side + q] = total
                trace += into[p * side + p]
            return trace

        for e in range(first, last):
            at, by_s, by_z = e * side * side, TURN / of_s[e], TURN / of_z[e]
            for m in range(side * side):
                w[m] = springs[uint64(at + m)]
                b[m] = by_z * z[uint64(at + m)] - by_s * s[uint64(at + m)]
            mean = multiply(b, w, a, False) / side
            for p in range(side):
                a[p * side + p] -= mean
            multiply(a, a, g, False)
            for m in range(side * side):
                g[m] = (m % (side + 1) == 0) + a[m] + g[m] / 2
            multiply(w, g, b, False)
            least = ISOTROPY * multiply(g, b, w, True)
            for p in range(side):
                for q in range(side):
                    entry = (w[p * side + q] + w[q * side + p]) / 2 + (p == q) * least
                    out[uint64(at + p * side + q)] = ratios[e] * entry

    return compiled(turned, (side, TURN, ISOTROPY))


@cache
def cutting_for(side: int) -> _Loop:
    def cut_off(i: Array, j: Array, free: Array, kept: Array, cut: Array) -> None:
        for e in range(i.size):
            for p in range(side):
                if free[uint64(i[e] * side + p)] * free[uint64(j[e] * side + p)]:
                    continue
                for q in range(side):
                    if not free[i[e] * side + q] * free[j[e] * side + q]:
                        for row in (i[e], j[e]):
                            cut[(row * side + p) * side + q] += kept[(e * side + p) * side + q]
                    else:
                        kept[(e * side + q) * side + p] = 0
                    kept[(e * side + p) * side + q] = 0

    return compiled(cut_off, (side,))


@cache
def inverting_for(side: int) -> _Loop:
    def inverted(_: int, first: int, last: int, blocks: Array, out: Array) -> None:
        """By Gauss and Jordan, which needs no pivoting on a definite matrix."""
        for row in range(first, last):
            a = out[row * side * side : (row + 1) * side * side]
            for m in range(side * side):
                a[m] = blocks[uint64(row * side * side + m)] / DAMPING
            for p in range(side):
                pivot, a[p * side + p] = 1 / a[p * side + p], 1
                for q in range(side):
                    a[p * side + q] *= pivot
                for m in range(side):
                    if m != p:
                        factor, a[m * side + p] = a[m * side + p], 0
                        for q in range(side):
                            a[m * side + q] -= factor * a[p * side + q]

    return compiled(inverted, (side, DAMPING))


@cache
def jacobi_for(side: int, is_wide: bool) -> _Loop:
    def jacobi(
        _: int,
        first: int,
        last: int,
        stage: int,
        starts: Array,
        others: Array,
        springs: Array,
        relaxation: Array,
        r: Array,
        z: Array,
        out: Array,
        given: int,
    ) -> None:
        columns, zero, rest = given if is_wide else 1, r.dtype.type(0), r.dtype.type(1 - DAMPING)

        def entries(a: Array, at: int, stride: int) -> tuple[float, float, float]:
            second = a[uint64(at + stride)] if side > 1 else zero
            return a[uint64(at)], second, a[uint64(at + 2 * stride)] if side > 2 else zero

        def line(blocks: Array, block: int, p: int, v: tuple[float, float, float]) -> float:
            a, b, c = entries(blocks, (block * side + p) * side, 1)
            return a * v[0] if side == 1 else a * v[0] + b * v[1] + (c * v[2] if side > 2 else zero)

        for row in range(first, last):
            for column in range(columns):
                at = row * side * columns + column
                a, b, c = entries(r, at, columns)
                if stage == RESIDUAL:
                    a, b, c = rest * a, rest * b, rest * c
                if stage != FIRST:
                    for e in range(starts[uint64(row)], starts[uint64(row + 1)]):
                        far = entries(z, others[uint64(e)] * side * columns + column, columns)
                        a += line(springs, e, 0, far)
                        b += line(springs, e, 1, far) if side > 1 else zero
                        c += line(springs, e, 2, far) if side > 2 else zero
                for p in range(side):
                    place = uint64(at + p * columns)
                    if stage == RESIDUAL:
                        out[place] = a if p == 0 else b if p == 1 else c
                    else:
                        step = line(relaxation, row, p, (a, b, c))
                        out[place] = step if stage == FIRST else step + rest * z[place]

    return compiled(jacobi, (side, is_wide, DAMPING))


@cache
def correcting_for(fixed_width: int) -> _Loop:
    def correct(
        _: int, first: int, last: int, group: Array, coarse: Array, z: Array, given: int
    ) -> None:
        width = fixed_width if fixed_width else given
        for row in range(first, last):
            at = group[uint64(row)] * width
            if at < coarse.size:
                for c in range(width):
                    z[uint64(row * width + c)] += coarse[uint64(at + c)]

    return compiled(correct, (fixed_width,))
