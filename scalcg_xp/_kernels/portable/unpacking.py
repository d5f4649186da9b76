"""From the numbers of `formulas.terms`, on the host, to `InnerProducts`."""

import math

from scalcg_xp._vectors import MAXIMA, SCALARS, InnerProducts, Table, Vectors

# Below this max|g|, float32 has too little range left for the squares of smaller entries and of y.
_SQUARES_UNDERFLOW_BELOW = 1e-12


def unpacked(
    v: Vectors,
    maxima: list[float],
    f: float,
    sums: list[float],
    pairs: Table,
    with_x: bool,
    step_ratio: float,
) -> InnerProducts:
    """Fills in what this run had no need to take."""
    sensitivity = sums.pop() if with_x else 0.0
    free_gmax, gmax, bound_ratio = maxima[0], maxima[len(maxima) > 1], 0.0
    chord_slope, path_slope = sums[0], sums[3]
    if v.box:
        path_slope, chord_slope = sums.pop(), sums.pop()
        bound_ratio = ratio_to_bound(max(0.0, *maxima[2:]))
    if v.diagonal is not None:
        sums += 0.0, 0.0
    elif v.mg is not None:
        sums += 0.0, 0.0, 0.0, 0.0
    else:  # without a metric, `squares` is gg
        sums[7:] = sums[1], 0.0, 0.0, *(sums[7:] or (0.0, 0.0))
    if math.isnan(sums[7]) or free_gmax == math.inf:  # some libraries' max loses a NaN
        gmax = free_gmax = math.nan if math.isnan(sums[7]) else math.inf
    return InnerProducts._make(
        (
            gmax,
            free_gmax,
            bound_ratio,
            f,
            *sums,
            chord_slope,
            path_slope,
            sensitivity,
            pairs,
            step_ratio,
        )
    )


def ratio_to_bound(closing: float) -> float:
    """From the largest move over the distance that is left, which is immense at a stop."""
    return closing / (1 + closing) if closing < 1e15 else math.inf


def is_beyond_float32(p: InnerProducts) -> bool:
    """Whether a finite gradient gave products out of range, which must be taken in parts."""
    if not 0 < p.free_gmax < math.inf:
        return False
    overflowed = not math.isfinite(sum(p[MAXIMA + 1 : SCALARS]))
    return overflowed or p.free_gmax < _SQUARES_UNDERFLOW_BELOW


def multiplied_out(parts: list[float]) -> list[float]:
    """The products that `formulas.in_parts` took."""
    return [a * b * c for a, b, c in zip(parts[::3], parts[1::3], parts[2::3], strict=True)]
