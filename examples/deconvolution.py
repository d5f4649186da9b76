"""Recover stars from a blurred, noisy picture. Knowing that light is nonnegative sharpens them."""

from typing import Any

import numpy as np

from scalcg_xp import Bounds, get_backend, minimize

xp = get_backend("auto")
SIDE, random = 96, np.random.default_rng(0)
stars = xp.asarray((random.random((SIDE, SIDE)) < 0.01) * random.uniform(1, 3, (SIDE, SIDE)))
frequency = np.hypot(np.fft.fftfreq(SIDE)[:, None], np.fft.rfftfreq(SIDE))
response = xp.asarray(np.exp(-2 * (1.5 * np.pi * frequency) ** 2))


def blur(image: Any) -> Any:
    return xp.fft.irfftn(response * xp.fft.rfftn(image))


seen = blur(stars) + xp.asarray(0.002 * random.normal(size=(SIDE, SIDE)))


def misfit(image: Any) -> tuple[Any, Any]:
    residual = blur(image) - seen
    return xp.sum(residual**2 + 1e-4 * image**2) / 2, blur(residual) + 1e-4 * image


for name, bounds in (("free", None), ("nonnegative", Bounds(lower=0))):
    res = minimize(misfit, xp.zeros_like(seen), jac=True, bounds=bounds)
    error = xp.linalg.vector_norm(res.x - stars) / xp.linalg.vector_norm(stars)
    print(f"{name:12} relative error {float(error):.3f}. {res.message}")
