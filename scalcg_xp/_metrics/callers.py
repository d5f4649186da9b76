"""The caller's preconditioner."""

import math

import numpy as np

from scalcg_xp._basics.arrays import Array, dtype_name
from scalcg_xp._vectors import InnerProducts, Metric, MetricOptions, Workspace


class CallersMetric(Metric):
    name = "caller"
    gives_mg = runs_user_code = has_own_scale = True

    def __init__(self, space: Workspace, options: MetricOptions) -> None:
        super().__init__(space, options)
        self._reach = float(np.finfo(dtype_name(space.v.x.dtype)).max) ** 0.25

    def apply(self, g: Array) -> Array:
        adapter, function = self.space.adapter, self.options.function
        assert function
        return adapter.to_kernels(function(adapter.to_caller(g)))

    def check(self, p: InnerProducts) -> None:
        if not (p.finite and 1 / self._reach < p.free_gmax < self._reach):
            return  # the gradient is the cause if a product is out of range
        if not math.isfinite(p.gg):
            raise ValueError(
                "precond returned NaN or inf for a finite vector. Look for a division by zero in "
                "it, such as by a zero on the diagonal or a zero eigenvalue."
            )
        # My is a difference, so a negative y.My may come of rounding, or of a new held variable.
        if p.gg <= 0 or (p.yy < -1e-2 * p.gg and not self.options.bounded):
            raise ValueError(
                f"precond is not positive definite: v.precond(v) = {min(p.gg, p.yy):.3g} for some "
                "v. It must be one linear map, near the inverse of the Hessian: check its sign, or "
                "add a multiple of v."
            )
