"""The methods, each a choice of parts."""

from dataclasses import dataclass, replace

from scalcg_xp._algorithm.direction import formulas
from scalcg_xp._algorithm.direction.formulas import Direction


@dataclass(frozen=True, slots=True)
class Method:
    name: str
    normal_direction: Direction
    restart_direction: Direction
    pairs: int  # the most pairs (s, y) that it stores
    theta: str
    restart: str
    line_search: str = "wolfe"
    first_step: str = "same-length"
    c1: float = 1e-4
    c2: float = 0.9
    first_c2: float = 0.5  # CONMIN asks more of the first trial than of the later ones
    two_norm: bool = False  # stop by (42) instead of (26)
    has_memory: bool = False  # the pairs form a `LimitedMemory`, which gives every direction
    dense_size: int = 0  # n, if a dense inverse Hessian takes the place of that memory
    metric: str = "identity"  # a row of `_metrics.METRICS`
    max_step: float | None = None  # the most that a variable may move from x
    first_audit: float = 64  # after so many iterations in a learned metric; inf for no audits


_SCALCG = Method(
    "scalcg",
    formulas.preconditioned_bfgs,
    formulas.memoryless_bfgs,
    pairs=1,
    theta="spectral",
    restart="powell",
)
_SCG = Method(
    "scg",
    formulas.spectral_cg,
    formulas.scaled_gradient,
    pairs=0,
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
            has_memory=True,
            theta="diagonal",
            restart="eager-powell",
            line_search="sliding",
            first_step="unit",
            first_c2=1.0,
        ),
        _SCALCG,
        _SCG,
        replace(_SCG, name="polak-ribiere", normal_direction=formulas.polak_ribiere),
        replace(_SCG, name="fletcher-reeves", normal_direction=formulas.fletcher_reeves),
        replace(_SCG, name="hestenes-stiefel", normal_direction=formulas.hestenes_stiefel),
        replace(_SCG, name="perry", theta="one"),
        replace(
            _SCG,
            name="hager-zhang",
            normal_direction=formulas.hager_zhang,
            theta="one",
            restart="never",
            line_search="approximate-wolfe",
            c1=0.1,
            two_norm=False,
        ),
    )
}

LINE_SEARCHES = ("wolfe", "approximate-wolfe", "sliding")
