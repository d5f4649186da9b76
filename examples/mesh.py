"""A soap film on an unstructured mesh. Its triangles are all that the solver needs to know."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import Delaunay

from scalcg_xp import minimize

turns = np.arange(5000)  # a sunflower's seeds fill the unit disc evenly
radii, angles = np.sqrt(turns / 5000), 2.39996 * turns
points = np.stack([radii * np.cos(angles), radii * np.sin(angles)], axis=1)
triangles, is_free = Delaunay(points).simplices, radii < 0.97
sides = points[triangles[:, 1:]] - points[triangles[:, :1]]
areas, to_slopes = abs(np.linalg.det(sides)) / 2, np.linalg.inv(sides) @ [[-1, 1, 0], [-1, 0, 1]]


def area(heights: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
    slopes = np.einsum("tac,tc->ta", to_slopes, heights[triangles])
    stretch = np.sqrt(1 + np.sum(slopes**2, axis=1))
    pulls = np.einsum("tac,ta,t->tc", to_slopes, slopes, areas / stretch)
    gradient = np.zeros_like(heights)
    np.add.at(gradient, triangles, pulls)
    return areas @ stretch, is_free * gradient


x0 = 0.3 * np.sin(3 * angles) * radii  # the rim keeps these heights, since its gradient is zero
for graph in (None, triangles):
    res = minimize(area, x0, jac=True, graph=graph)
    print(f"{res.precond}: area {res.fun:.6f} after {res.nfev} evaluations. {res.message}")
