"""Small problems on graphs, with their minima from SciPy's sparse solver."""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import Delaunay


@cache
def triangles(nodes, seed=0):
    points = np.random.default_rng(seed).random((nodes, 2))
    cells = Delaunay(points).simplices
    edges = np.unique(np.sort(cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    return points, cells, edges


def matrix_of(edges, springs, masses):
    """Of blocks (E, k, k) and (n, k, k)."""
    (i, j), (n, k, _) = edges.T, masses.shape
    rows, columns = (np.concatenate([*ends, np.arange(n)]) for ends in ((i, j, i, j), (i, j, j, i)))
    blocks = np.concatenate([springs, springs, -springs, -springs, masses])
    places = (
        rows[:, None, None] * k + np.arange(k)[:, None],
        columns[:, None, None] * k + np.arange(k),
    )
    places = [np.broadcast_to(a, blocks.shape).ravel() for a in places]
    return sparse.csr_array((blocks.ravel(), places), (n * k, n * k))


class Truss:
    """Springs that are stiff in a disc, and along their edges. The left side is frozen."""

    def __init__(self, nodes, width=1, seed=0, jump=100.0, is_load_local=False):
        self.points, self.cells, self.edges = points, _, edges = triangles(nodes, seed)
        random, side = np.random.default_rng(seed), width if width <= 3 else 1
        along = np.pad(np.subtract(*points[edges.T]), ((0, 0), (0, 1)))[:, :side]
        along /= np.linalg.norm(along, axis=1, keepdims=True)
        stiffness = np.where(np.hypot(*(points[edges].mean(1) - 0.6).T) < 0.25, jump, 1)
        springs = stiffness[:, None, None] * (along[:, :, None] * along[:, None] + np.eye(side) / 5)
        matrix = matrix_of(edges, springs, np.zeros((nodes, side, side)))
        self.matrix = sparse.kron(matrix, sparse.eye_array(width // side), "csr")
        self.is_free = np.repeat(points[:, 0] > 0.05, width)
        self.load = self.is_free * random.uniform(0.5, 1.5, nodes * width) / nodes
        if is_load_local:
            self.load *= np.repeat(points[:, 0] > 0.97, width)
        self.x0 = np.zeros((nodes, width) if width > 1 else nodes)

    def __call__(self, x):
        g = self.matrix @ x.ravel() - self.load
        f, g = x.ravel() @ (g - self.load) / 2, (self.is_free * g).reshape(x.shape)
        return f, g.astype(x.dtype)

    @property
    def minimizer(self):
        x, free = np.zeros(self.x0.size), np.flatnonzero(self.is_free)
        x[free] = spsolve(self.matrix[free][:, free].tocsc(), self.load[free])
        return x.reshape(self.x0.shape)

    def error(self, x):
        return abs(np.reshape(x, self.x0.shape) - (best := self.minimizer)).max() / abs(best).max()
