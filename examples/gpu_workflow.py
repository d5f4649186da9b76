"""Fit a smooth curve through noisy samples: on a GPU if one works, else on the CPU."""

from typing import Any

from scalcg_xp import get_backend, minimize

xp = get_backend("auto")
n, stiffness = 1_000_000, 200.0

# Make the data on the device, once.
t = xp.linspace(0, 20, n)
truth = xp.sin(t)
samples = truth + 0.3 * xp.sin(1e7 * t * t)


def objective(x: Any) -> tuple[Any, Any]:
    misfit, steps = x - samples, x[1:] - x[:-1]
    f = (xp.sum(misfit**2) + stiffness * xp.sum(steps**2)) / 2
    gradient = misfit
    gradient[1:] += stiffness * steps
    gradient[:-1] -= stiffness * steps
    return f, gradient  # not float(f), which would wait for the device a second time


res = minimize(objective, samples, jac=True, xp=xp, gtol=1e-4)
print(res.backend)
print(res.message)
before, after = (float(xp.std(curve - truth)) for curve in (samples, res.x))
print(f"error {before:.3f} before, {after:.3f} after {res.nfev} evaluations")
