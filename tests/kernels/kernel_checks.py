"""Checks that every set of kernels must pass, against the formulas on plain float64 vectors."""

import math
from typing import NamedTuple

import numpy as np

from scalcg_xp._basics.arrays import to_host
from scalcg_xp._kernels import choose_kernels
from scalcg_xp._metrics import METRICS, DiagonalMetric
from scalcg_xp._vectors import (
    Box,
    LocalLayer,
    Metric,
    MetricOptions,
    NewPair,
    Request,
    StepUpdate,
    Workspace,
    pair_precision,
)

KINDS = (
    "plain",
    "scaled",
    "diagonal",
    "scaled diagonal",
    "preconditioned",
    "boxed",
    "boxed scaled diagonal",
    "boxed preconditioned",
)
PAIRS = 6  # more than a tile of the CUDA kernels, and more than a slab


class Script(NamedTuple):
    """A sequence of evaluations and moves that uses every path."""

    kind: str
    dtype: str
    start: dict
    weights: np.ndarray  # the scale, or the preconditioner's diagonal
    gradients: np.ndarray
    moves: list

    @classmethod
    def of(cls, n, dtype, kind, pairs=PAIRS):
        random = np.random.default_rng(n)
        start = {name: random.normal(size=n).astype(dtype) for name in "xgd"}
        start["x"] = start["x"].clip(-4.75)
        weights, moves = random.uniform(0.5, 2, n).astype(dtype), []
        for k in range(pairs + 2):
            keep = NewPair(0.1 / n**0.5, 0.2 / n**0.5, 0)
            of_pairs = random.normal(size=(2, min(k, pairs))) * n**0.5
            direction = (-0.7, 0.2, 0.4) if k != 2 else (-1.1, 0.0, 0.0)
            step, slide, anchor = (1.2, 0.6, 0.3) if k % 2 else (0.3, 0.0, None)
            keep = keep if k <= pairs else None
            moves.append(
                StepUpdate(step, slide, direction, of_pairs, 0.3 if k % 3 else 0.9, keep, anchor)
            )
        gradients = random.normal(size=(len(moves), n)).astype(dtype)
        return cls(kind, dtype, start, weights, gradients, moves)

    @property
    def pairs(self):
        return len(self.moves) - 2

    @property
    def precision(self):
        return pair_precision(self.dtype, len(self.weights))

    @property
    def sides(self):
        """One is a number, and one an array."""
        if "boxed" not in self.kind:
            return -math.inf, math.inf
        return -4.75, self.start["x"] + (self.weights > 0.7) * self.weights

    def request(self, k):
        # The paper's one pair has the precision of x.
        with_d = (
            k == 1 and self.kind in ("plain", "scaled", "boxed") and self.precision == self.dtype
        )
        return Request(
            0.3, min(k, self.pairs), with_d, 3.0, k % 3 == 1 and "boxed" not in self.kind
        )

    def renews_before(self, k):
        return "diagonal" in self.kind and k in (2, self.pairs + 1)

    def final_vectors(self):
        learned = ["diagonal", "shadow"] * ("diagonal" in self.kind)
        return [*"xgd", "anchor", "s0", "y0", f"s{self.pairs - 1}", f"y{self.pairs - 1}", *learned]


def by_the_formulas(script):
    x, old, d = (script.start[name].astype(float) for name in "xgd")
    w = script.weights if "scaled" in script.kind else 1.0
    m = script.weights if "preconditioned" in script.kind else 1.0
    diagonal = shadow = np.ones_like(x)
    low, high = script.sides

    def holds(point, gradient):
        return (point == low) & (gradient > 0) | (point == high) & (gradient < 0)

    s, q, seen = np.zeros((0, x.size)), np.zeros((0, x.size)), {}
    for k, (raw, move) in enumerate(zip(script.gradients.astype(float), script.moves, strict=True)):
        if script.renews_before(k):
            diagonal = shadow = shadow * (1 - 0.2 * (shadow - 1) / (shadow + 1))
            seen[f"gram {k}"] = q * diagonal @ q.T
        line, aim = d, x + 0.3 * w * d
        point = seen[f"point {k}"] = aim.clip(low, high)
        d, held = np.where(point == aim, d, (point - x) / (0.3 * w)), holds(point, raw)
        g, y = w * raw * ~held, w * (raw - old) * (~held & (d != 0) | ("boxed" not in script.kind))
        # M is applied to each projected gradient, and a slide blends the results.
        mg, my = m * diagonal * g, diagonal * y
        if "preconditioned" in script.kind:
            old_mg = m * old * ~holds(x, old) if k == 0 else old_mg  # noqa: F821
            y, my = g - old * ~holds(x, old), mg - old_mg
            old_mg = mg + move.slide * my
        learns = "diagonal" in script.kind and k > 0
        seen[f"maxima {k}"] = [abs(point - (point - raw).clip(low, high)).max(), abs(g).max(), 2.5]
        with np.errstate(all="ignore"):
            shares = abs(aim - x) / np.where(line > 0, high - x, x - low)
        seen[f"reach {k}"] = min(shares[line != 0].max(initial=0), 1)
        seen[f"sums {k}"] = [
            *((w * old) @ line, g @ mg, y @ mg, g @ d, y @ my, y @ d, d @ (d / diagonal), g @ g),
            *((y @ (shadow * y), d @ (d / shadow)) if learns else (0, 0)),
            *((d @ s[0], d @ q[0]) if script.request(k).with_d else (0, 0)),
            *((w * old) @ d, (w * raw) @ (line * (point == aim))),
            abs(old * x).sum() * script.request(k).with_x,
        ]
        seen[f"pairs {k}"] = [s @ g, s @ y, q @ (diagonal * g), q @ (diagonal * y)]
        if move.anchor_step is not None:
            seen["anchor"] = (x + move.anchor_step * w * line).clip(low, high)
        x, old = (x + move.step * w * line).clip(low, high), raw + move.slide * (raw - old)
        new_direction = np.dot(move.direction, [mg, my, d])
        new_direction += move.of_pairs[0] @ s + diagonal * (move.of_pairs[1] @ q)
        if move.keep:
            new_s, new_q = move.keep.d_factor * d, move.keep.y_factor * my / diagonal
            if len(s) < script.pairs:
                s, q = np.vstack([s, new_s]), np.vstack([q, new_q])
            else:
                s[0], q[0] = new_s, new_q
            if "diagonal" in script.kind:
                shadow = 1 / (1 / shadow + new_q**2 - (new_s / shadow) ** 2)
        d = new_direction * ~(held | holds(x, -new_direction))
    final = {"x": x, "g": old, "d": d, "diagonal": diagonal, "shadow": shadow, **seen}
    final |= {
        f"{side}{i}": row for side, rows in (("s", s), ("y", q)) for i, row in enumerate(rows)
    }
    return seen | {name: final[name] for name in script.final_vectors()}


def play(site, script):
    """All that can be seen of the site's kernels as they follow the script."""
    dtype, seen = script.dtype, {}
    own = {name: site.array(values, dtype) for name, values in script.start.items()}
    weights = site.array(script.weights, dtype)
    kernels, adapter, *_ = choose_kernels(site.kernels, site.xp, own["x"], script.precision)

    def objective(x):
        seen[f"point {k}"] = to_host(x).copy()
        return site.array(2.5, dtype), site.array(script.gradients[k], dtype)

    scale = weights if "scaled" in script.kind else None
    metric = {"preconditioned": "caller", "diagonal": "diagonal"}.get(script.kind.split()[-1])
    box = (
        Box(script.sides[0], site.array(script.sides[1], dtype)) if "boxed" in script.kind else None
    )
    with adapter.scope():
        space = Workspace(kernels, adapter, own, (script.precision, script.pairs), scale, box)
        options = MetricOptions(lambda v: weights * v)
        kind = DiagonalMetric if metric == "diagonal" else METRICS[metric or "identity"]
        layer = LocalLayer(objective, kind(space, options))
        for k, move in enumerate(script.moves):
            if script.renews_before(k):
                seen[f"gram {k}"] = layer.refit(min(k, script.pairs))
            products = layer.evaluate(script.request(k))
            seen |= {f"maxima {k}": (*products[:2], products.f), f"sums {k}": products[4:-2]}
            seen[f"reach {k}"] = min(products.bound_ratio, 1)
            seen[f"pairs {k}"] = products.pairs
            assert layer.advance(move) == (move.keep and k % script.pairs)
            if move.step == 0.3:  # an accepted trial point becomes x, to the bit
                np.testing.assert_array_equal(to_host(space.borrow("x")), seen[f"point {k}"])
        seen |= {name: to_host(space.borrow(name)) for name in script.final_vectors()}
        kernels.release()
    return seen


def check_against_formulas(site, n, dtype, kind, pairs=PAIRS):
    script = Script.of(n, dtype, kind, pairs)
    seen, expected = play(site, script), by_the_formulas(script)
    assert seen.keys() == expected.keys()
    roundings = max(200, math.sqrt(n))
    for name, values in expected.items():
        tolerance = roundings * np.finfo(script.precision).eps * np.abs(values).max(initial=0)
        np.testing.assert_allclose(seen[name], values, rtol=0, atol=tolerance, err_msg=name)


def first_products(site, start, gradient, dtype):
    own = {name: site.array(values, dtype) for name, values in start.items()}
    kernels, adapter, *_ = choose_kernels(site.kernels, site.xp, own["x"], dtype)
    returned = (1.0, site.array(gradient, dtype))
    with adapter.scope():
        space = Workspace(kernels, adapter, own, (dtype, 0))
        layer = LocalLayer(lambda x: returned, Metric(space, MetricOptions()))
        products = layer.evaluate(Request(0.1))
    kernels.release()
    return products


def check_non_finite(site, n, dtype):
    for position in {0, n // 2, n - 1}:
        for poison in (math.nan, math.inf, -math.inf):
            script = Script.of(n, dtype, "plain", pairs=0)
            script.gradients[0, position] = poison
            products = first_products(site, script.start, script.gradients[0], dtype)
            np.testing.assert_equal([products.gmax, products.gg], [abs(poison)] * 2)
            assert math.isfinite(products.origin_slope)


def check_squares_beyond_float32(site, n):
    script = Script.of(n, "float32", "plain", pairs=0)
    for size in (1e-30, 1e30):
        gradient = (size * script.gradients[0]).astype(float)
        products = first_products(site, script.start, gradient, "float32")
        np.testing.assert_allclose(products.gg, gradient @ gradient, rtol=1e-5)
