"""Checks that every set of kernels must pass."""

import math

import numpy as np

from scalcg_xp._arrays import to_host
from scalcg_xp._vectors.choice import choose_kernels
from scalcg_xp._vectors.layer import LocalLayer
from scalcg_xp._vectors.protocol import Move
from tests.sites import Site

MOVES = [
    Move(0.3, 0.0, (-0.7, 0.2, 0.4, 0.0, 0.0), 0.9, keep_pair=True),
    Move(1.2, 0.6, (-0.5, 0.1, 0.3, 0.8, -0.4), 0.2, anchor_step=0.3),
    Move(0.3, 0.0, (-1.1, 0.0, 0.0, 0.0, 0.0), 0.3),
]


def random_inputs(n, dtype, scaled):
    random = np.random.default_rng(n)
    start = {name: random.normal(size=n).astype(dtype) for name in "xgd"}
    if scaled:
        start["scale"] = random.uniform(0.5, 2, n).astype(dtype)
    return start, random.normal(size=(len(MOVES), n)).astype(dtype)


def play(site, start, gradients, dtype):
    """Evaluate at 0.3 and make a move, for each gradient. Returns all that could be seen."""
    own = {name: site.array(values, dtype) for name, values in start.items()}
    kernels, bridge, *_ = choose_kernels(site.kernels, site.xp, own["x"])
    seen, waiting = {}, list(gradients)

    def objective(x):
        seen[f"point {len(waiting)}"] = to_host(x).copy()
        return site.array(2.5, dtype), site.array(waiting.pop(0), dtype)

    with bridge.scope():
        layer = LocalLayer(objective, kernels, bridge, own)
        for k, move in enumerate(MOVES[: len(gradients)]):
            seen[f"reading {k}"] = layer.evaluate(0.3, paired=k > 0)
            layer.advance(move)
            if move.step == 0.3:  # an accepted trial point becomes x, to the bit
                accepted = seen[f"point {len(waiting) + 1}"]
                np.testing.assert_array_equal(to_host(layer.borrow("x")), accepted)
        if len(gradients) == len(MOVES):
            seen |= {name: to_host(layer.borrow(name)) for name in (*"xgdpq", "anchor")}
        kernels.release()
    return seen


def assert_same(seen, expected, dtype):
    assert seen.keys() == expected.keys()
    roundings = max(100, math.sqrt(len(expected["x"])))
    for name, values in expected.items():
        tolerance = roundings * np.finfo(dtype).eps * np.abs(values).max()
        np.testing.assert_allclose(seen[name], values, rtol=0, atol=tolerance, err_msg=name)


def check_against_portable(site, n, dtype, scaled):
    inputs = random_inputs(n, dtype, scaled)
    assert_same(play(site, *inputs, dtype), play(Site("numpy", "portable"), *inputs, dtype), dtype)


def check_non_finite(site, n, dtype):
    for position in {0, n // 2, n - 1}:
        for poison in (math.nan, math.inf, -math.inf):
            start, gradients = random_inputs(n, dtype, scaled=False)
            gradients[0, position] = poison
            own = {name: site.array(values, dtype) for name, values in start.items()}
            kernels, bridge, *_ = choose_kernels(site.kernels, site.xp, own["x"])
            returned = (1.0, site.array(gradients[0], dtype))
            with bridge.scope():
                layer = LocalLayer(lambda x, returned=returned: returned, kernels, bridge, own)
                reading = layer.evaluate(0.1, paired=False)
            kernels.release()
            np.testing.assert_equal([reading.gmax, reading.gg], [abs(poison)] * 2)
            assert math.isfinite(reading.origin_slope)
