"""Problems whose rows have neighbours but no axes: meshes, atoms and networks."""

from collections.abc import Callable

from gpu_bench.workloads.field import Workload
from gpu_bench.workloads.graphs import fields, many_minima, networks, solids

GRAPHS: dict[str, Callable[[], Workload]] = {
    "jumps": fields.jumps,
    "p-laplacian": fields.p_laplacian,
    "ball": fields.ball,
    "corner": fields.corner,
    "obstacle": fields.obstacle,
    "terrain": fields.terrain,
    "cantilever": solids.cantilever,
    "rubber": solids.rubber,
    "cloth": solids.cloth,
    "surface": solids.surface,
    "crystal": solids.crystal,
    "power": networks.power,
    "labels": networks.labels,
}
MANY_MINIMA: dict[str, Callable[[], Workload]] = {
    "vortices": many_minima.vortices,
    "glass": many_minima.glass,
    "layout": many_minima.layout,
}
