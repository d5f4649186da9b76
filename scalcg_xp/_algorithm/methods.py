"""The methods, each a choice of parts."""

from dataclasses import dataclass, replace

from scalcg_xp._algorithm import directions
from scalcg_xp._algorithm.directions import Direction


@dataclass(frozen=True)
class Method:
    normal_direction: Direction
    restart_direction: Direction
    keeps_pair: bool
    theta: str
    restart: str
    line_search: str = "wolfe"
    first_step: str = "same-length"
    c1: float = 1e-4
    c2: float = 0.9
    two_norm: bool = False  # stop by (42) instead of (26)


_SCALCG = Method(
    directions.preconditioned_bfgs,
    directions.memoryless_bfgs,
    keeps_pair=True,
    theta="spectral",
    restart="powell",
)
_SCG = Method(
    directions.spectral_cg,
    directions.scaled_gradient,
    keeps_pair=False,
    theta="spectral",
    restart="angle",
    two_norm=True,
)

DEFAULT_METHOD = "scalcg+"

METHODS: dict[str, Method] = {
    "scalcg+": replace(
        _SCALCG,
        theta="capped-spectral",
        restart="eager-powell",
        line_search="sliding",
        first_step="unit-at-restart",
        c2=0.4,
    ),
    "scalcg": _SCALCG,
    "scg": _SCG,
    "polak-ribiere": replace(_SCG, normal_direction=directions.polak_ribiere),
    "fletcher-reeves": replace(_SCG, normal_direction=directions.fletcher_reeves),
    "hestenes-stiefel": replace(_SCG, normal_direction=directions.hestenes_stiefel),
    "perry": replace(_SCG, theta="one"),
    "hager-zhang": replace(
        _SCG,
        normal_direction=directions.hager_zhang,
        theta="one",
        restart="never",
        line_search="approximate-wolfe",
        c1=0.1,
        two_norm=False,
    ),
}

LINE_SEARCHES = ("wolfe", "approximate-wolfe", "sliding")
