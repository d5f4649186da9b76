"""Total-variation denoising of a photograph. Writes denoising.png.

The photograph is china.jpg from scikit-learn, by danielbuechele on Flickr (CC BY 2.0).
"""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_sample_image

from scalcg_xp import get_backend, minimize

xp = get_backend("auto")
weight, smoothing = 0.09, 0.01
clean = load_sample_image("china.jpg") / 255
noisy = clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)
data = xp.asarray(noisy)


def objective(u: Any) -> tuple[Any, Any]:
    down, across = xp.zeros_like(u), xp.zeros_like(u)
    down[:-1], across[:, :-1] = u[1:] - u[:-1], u[:, 1:] - u[:, :-1]
    # One slope for all three colours keeps their edges together.
    slope = xp.sqrt(xp.sum(down**2 + across**2, axis=2, keepdims=True) + smoothing**2)
    down, across = weight * down / slope, weight * across / slope
    gradient = u - data - down - across
    gradient[1:] += down[:-1]
    gradient[:, 1:] += across[:, :-1]
    return xp.sum((u - data) ** 2) / 2 + weight * xp.sum(slope), gradient


res = minimize(objective, data, jac=True, gtol=1e-4)
print(res.message)

figure = Figure(figsize=(12, 4.4), layout="constrained")
images = {"noisy": noisy, "denoised": res.x if isinstance(res.x, np.ndarray) else res.x.get()}
for axes, (name, image) in zip(figure.subplots(1, 2), images.items(), strict=True):
    title = f"{name}: PSNR {-10 * np.log10(np.mean((image - clean) ** 2)):.1f} dB"
    print(title)
    axes.imshow(image.clip(0, 1))
    axes.set_title(title)
    axes.set_axis_off()
figure.savefig("denoising.png")
