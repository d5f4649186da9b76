"""Learning springs and masses. Where My stretches a spring more than s does, it is too soft."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from scalcg_xp._basics.arrays import Array, Namespace, at_least, cast, fetched
from scalcg_xp._basics.jitting import as_one_program, fetching
from scalcg_xp._basics.reductions import all_of, sums_along
from scalcg_xp._kernels import Adjacency, GraphKernels
from scalcg_xp._metrics.kinds.evidence import Steps
from scalcg_xp._metrics.kinds.factor import DAMPING, Energies, Fit
from scalcg_xp._metrics.kinds.graph.factor import GraphFactor, form_of, on_device, without_held
from scalcg_xp._vectors import Leaf

# Of a row's springs, before any step has shown it; and at least.
_FIRST_MASS, _LEAST_MASS = 1e-3, 1e-10
# The share of its neighbours' mean energy that counts for a spring or a mass too.
_NEAR = 0.2
# The rows pair off anew once this share of the strength has moved to other springs.
_MOST_CHANGE = 0.2
_TINY = 1e-30


class _Stretches(NamedTuple):
    """Of s or of My, summed over the steps."""

    moments: Array  # across each edge
    squares: Array  # of each row


def fit(xp: Namespace, leaf: Leaf, steps: Steps, present: GraphFactor | None) -> Fit:
    assert leaf.graph
    dtype, form = getattr(xp, leaf.graph.precision), form_of(leaf)

    def each() -> Iterator[list[Array]]:
        for stacks in steps.reshaped(*form):
            for k in range(stacks[0].shape[0]):
                yield [xp.astype(a[k, ...], dtype, copy=False) for a in stacks]

    has_moved = None
    for s, _ in each():
        has_moved = s != 0 if has_moved is None else has_moved | (s != 0)
    assert has_moved is not None
    moved_columns = sums_along(xp, cast(xp, has_moved, dtype), (2,))[:, :, 0]
    free = cast(xp, moved_columns > 0, dtype)
    k, graph = on_device(xp, leaf, free)
    held = {} if all_of(xp, free > 0) else {"free": free}
    factor = present or _factor(xp, leaf, _equal_springs(xp, k, graph, free) | held, None)
    sides, products = None, []
    for s, y in each():
        z = xp.reshape(factor.times(xp.reshape(y, leaf.shape)), form)
        sides, own = _added(xp, k, graph, sides, s, y, z)
        products.append(own)
    springs, masses = factor.arrays["springs"], factor.arrays["masses"]
    assert sides
    arrays, sums = _learned(xp, k, graph, springs, masses, sides)
    del sides
    of_s, check, *products = fetched(xp, [sums, *products]).tolist()
    before = Energies(of_s, sum(products[1::2]))
    if 0 < before.cost < math.inf and 0 < check < math.inf:
        factor = _factor(xp, leaf, arrays | held, factor)
    return Fit(factor, before, before, before.cost, sum(products[::2]))


@as_one_program
def _equal_springs(
    xp: Namespace, k: GraphKernels, graph: Adjacency, like: Array
) -> dict[str, Array]:
    springs = cast(xp, graph.i >= 0, like.dtype)[:, None, None] * k.identity(like)
    mass = _FIRST_MASS * max(1.0, 2 * graph.i.shape[0] / graph.size)
    return {"springs": springs, "masses": xp.full_like(like[:, 0], mass)}


@as_one_program
def _added(
    xp: Namespace,
    k: GraphKernels,
    graph: Adjacency,
    sides: list[_Stretches] | None,
    s: Array,
    y: Array,
    z: Array,
) -> tuple[list[_Stretches], Array]:
    """Also y.s and y.My."""
    z, found = xp.where(s != 0, z, 0.0), []
    for a, earlier in zip((s, z), sides or (None, None), strict=True):
        moments, squares = k.moments(graph, a), k.inner(a, a)
        if earlier:
            moments += earlier.moments
            squares += earlier.squares
        found.append(_Stretches(moments, squares))
    return found, xp.stack([xp.sum(y * s), xp.sum(y * z)])


@as_one_program
def _learned(
    xp: Namespace,
    k: GraphKernels,
    graph: Adjacency,
    springs: Array,
    masses: Array,
    sides: list[_Stretches],
) -> tuple[dict[str, Array], Array]:
    """Also s.Bs, which the new ones keep; and the factor that it took."""
    degrees = at_least(
        xp, cast(xp, graph.ends.starts[1:] - graph.ends.starts[:-1], masses.dtype), 1
    )
    neighbours, of_springs, of_masses, totals = graph.ends._replace(index=graph.others), [], [], []
    for moments, squares in sides:
        e, m = k.inner(moments, springs), masses * squares
        totals.append((xp.sum(e) + _TINY, xp.sum(m) + _TINY))
        around = k.sums(graph.ends, e) * (_NEAR / 2) / degrees
        around += DAMPING / 2 / max(1, e.shape[0]) * totals[-1][0]
        of_springs.append(e + k.rows(around, graph.i) + k.rows(around, graph.j))
        around = (m + k.sums(neighbours, m) / degrees) * (_NEAR / 2)
        of_masses.append(m + around + DAMPING / graph.size * totals[-1][1])
    (springs_s, masses_s), (springs_z, masses_z), (s, z) = *totals, sides
    ratios = xp.sqrt(xp.sqrt(of_springs[1] / of_springs[0] * (springs_s / springs_z)))
    if springs.shape[1] > 1:
        springs = k.turned(springs, s.moments, z.moments, of_springs[0], of_springs[1], ratios)
    else:
        springs = springs * ratios[:, None, None]
    # Masses against springs. Neither changes once its share of the energy is too small to tell.
    odds = [(b / (a + b) + DAMPING**2) / (a / (a + b) + DAMPING**2) for a, b in totals]
    ratios = xp.sqrt(of_masses[1] / of_masses[0] * (masses_s / masses_z)) * (odds[1] / odds[0])
    masses = masses * xp.sqrt(ratios)
    masses = xp.maximum(masses, _LEAST_MASS * k.sums(graph.ends, k.trace(springs)))
    energy = springs_s + masses_s
    unit = energy / (xp.sum(k.inner(s.moments, springs)) + xp.sum(masses * s.squares))
    springs *= unit
    return {"springs": springs, "masses": masses * unit}, xp.stack([energy, unit])


def _factor(
    xp: Namespace, leaf: Leaf, arrays: dict[str, Array], old: GraphFactor | None
) -> GraphFactor:
    k, graph = on_device(xp, leaf, arrays["masses"])
    weights = without_held(xp, k, graph, arrays["springs"], arrays["masses"], arrays.get("free"))
    names, steps = ("paired_springs", "paired_masses"), None
    paired = [k.trace(blocks) for blocks in weights]
    if old:
        earlier = [old.arrays[name] for name in names]
        if not old.steps or _change(xp, k, graph, paired, earlier)[0] < _MOST_CHANGE:
            paired, steps = earlier, old.steps
    return GraphFactor(xp, leaf, arrays | dict(zip(names, paired, strict=True)), (), steps, weights)


@fetching
def _change(xp: Namespace, k: GraphKernels, graph: Adjacency, *both: list[Array]) -> list[Array]:
    """Of each spring's share in the stiffness of its softer end."""
    shares = []
    for springs, masses in both:
        stiffness = k.sums(graph.ends, springs) + masses
        shares.append(springs / xp.minimum(k.rows(stiffness, graph.i), k.rows(stiffness, graph.j)))
    new, old = shares
    return [xp.sum(abs(new - old)) / (xp.sum(new) + xp.sum(old) + _TINY)]
