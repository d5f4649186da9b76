"""The methods, each a choice of parts."""

from dataclasses import dataclass, replace

from scalcg_xp._algorithm import directions
from scalcg_xp._algorithm.directions import Direction


@dataclass(frozen=True)
class Method:
    name: str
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
    "scalcg",
    directions.preconditioned_bfgs,
    directions.memoryless_bfgs,
    keeps_pair=True,
    theta="spectral",
    restart="powell",
)
_SCG = Method(
    "scg",
    directions.spectral_cg,
    directions.scaled_gradient,
    keeps_pair=False,
    theta="spectral",
    restart="angle",
    two_norm=True,
)

DEFAULT_METHOD = "scalcg+"

METHODS = {
    method.name: method
    for method in (
        replace(
            _SCALCG,
            name=DEFAULT_METHOD,
            theta="capped-spectral",
            restart="eager-powell",
            line_search="sliding",
            first_step="unit-at-restart",
            c2=0.4,
        ),
        _SCALCG,
        _SCG,
        replace(_SCG, name="polak-ribiere", normal_direction=directions.polak_ribiere),
        replace(_SCG, name="fletcher-reeves", normal_direction=directions.fletcher_reeves),
        replace(_SCG, name="hestenes-stiefel", normal_direction=directions.hestenes_stiefel),
        replace(_SCG, name="perry", theta="one"),
        replace(
            _SCG,
            name="hager-zhang",
            normal_direction=directions.hager_zhang,
            theta="one",
            restart="never",
            line_search="approximate-wolfe",
            c1=0.1,
            two_norm=False,
        ),
    )
}

LINE_SEARCHES = ("wolfe", "approximate-wolfe", "sliding")
