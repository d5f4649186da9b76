"""Checks of a set of graph kernels against dense matrices. `there` moves an array to them."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from scalcg_xp._basics.arrays import to_host
from scalcg_xp._kernels import GraphKernels
from scalcg_xp._metrics.kinds.graph.factor import without_held
from scalcg_xp._metrics.kinds.graph.levels import hierarchy
from scalcg_xp._metrics.kinds.graph.pairing import adjacency, coarsenings
from tests.metrics.meshes import matrix_of, triangles


def operands(side, nodes=150, hub=0):
    """A mesh, some isolated rows, and a row that is joined to `hub` further ones."""
    random, edges = np.random.default_rng(side), triangles(nodes)[2]
    spokes = np.stack([np.full(hub, 7), nodes + 3 + np.arange(hub)], axis=1)
    edges, rows = np.unique(np.concatenate([edges, spokes]), axis=0), nodes + 3 + hub
    roots = random.normal(size=(len(edges), side, side))
    springs = roots @ roots.mT + 0.3 * np.eye(side)
    free = (random.random((rows, side)) > 0.03) * 1.0
    return edges.astype(np.int32), springs, random.uniform(1e-3, 1e-2, rows), free


def built(k, there, edges, springs, masses, free, coarsest):
    graph = adjacency(k.xp, k, *(there(a.copy()) for a in edges.T), len(masses))
    weights = without_held(k.xp, k, graph, *map(there, (springs, masses, free)))
    steps = coarsenings(k, graph, *map(k.trace, weights), coarsest)
    return graph, weights, steps, hierarchy(k.xp, k, graph, steps, *weights)


def dense_cycle(matrix, edges, weights, groups):
    """The textbook's error propagation, with a Galerkin product whose springs are softened."""
    if not groups:
        return np.linalg.inv(matrix)
    (group, rows), side = groups[0], weights[0].shape[1]
    eye, size = np.eye(len(matrix)), len(matrix) // side
    prolong = np.kron(np.eye(rows + 1)[group[:size], :rows], np.eye(side))
    galerkin = (prolong.T @ matrix @ prolong).reshape(rows, side, rows, side).transpose(0, 2, 1, 3)
    ends = np.transpose(np.triu_indices(rows, 1))
    coarse = -galerkin[*ends.T] / 1.8, galerkin.sum(axis=1)
    is_padding = ~coarse[1].any(axis=(1, 2))
    coarse[1][is_padding] = np.eye(side)
    inner = dense_cycle(matrix_of(ends, *coarse).toarray(), ends, coarse, groups[1:])
    smoothing = eye - 0.7 * np.linalg.solve(
        np.kron(np.eye(size), np.ones((side,) * 2)) * matrix, matrix
    )
    error = smoothing @ (eye - prolong @ inner @ prolong.T @ matrix) @ smoothing
    return (eye - error) @ np.linalg.inv(matrix)


def check_cycle(k, there, side, columns):
    edges, *numbers = operands(side)
    _, weights, steps, levels = built(k, there, edges, *numbers, coarsest=16)
    weights = list(map(to_host, weights))
    matrix = matrix_of(edges, *weights).toarray()
    groups = [(to_host(step.group), step.graph.size) for step in steps]
    assert len(groups) >= 2
    expected = dense_cycle(matrix, edges, weights, groups)
    r = np.random.default_rng(0).normal(size=(len(numbers[1]), side, columns))
    found = to_host(k.cycle(*levels, there(r))).reshape(-1, columns)
    assert_allclose(found, expected @ r.reshape(-1, columns), rtol=1e-6, atol=1e-7)
    values = np.linalg.eigvals(expected @ matrix).real
    assert 0.1 < values.min() < values.max() < 3


def check_against_numpy(k, there, side, hub):
    """With the same pairing."""
    edges, *numbers = operands(side, hub=hub)
    r, found = np.random.default_rng(0).normal(size=(len(numbers[1]), side, 1)), []
    for kernels, move in ((k, there), (GraphKernels(np), np.asarray)):
        graph, weights, steps, levels = built(kernels, move, edges, *numbers, coarsest=64)
        s, z = (kernels.moments(graph, move(a)) for a in (r, r * r))
        springs = move(numbers[0])
        energies = [kernels.inner(a, springs) + 0.1 for a in (s, z)]
        turned = kernels.turned(springs, s, z, *energies, energies[0]) if side > 1 else s
        own = [steps[0].group, *weights, turned, kernels.cycle(*levels, move(r))]
        found.append(list(map(to_host, own)))
    assert_array_equal(*(np.minimum(each[0], found[1][0].max()) for each in found))
    for own, reference in list(zip(*found, strict=True))[1:]:
        assert_allclose(own, reference, rtol=1e-7, atol=1e-9)
