"""Grid workloads on the operators of PyLops, scikit-fem and SigPy."""

import os
import warnings
from typing import Any

import numpy as np

from gpu_bench.workloads.field import Workload
from gpu_bench.workloads.grids.common import Shaped, photograph, total_variation, workload

# PyLops would import parts of CuPy that need a CUDA toolkit.
os.environ.setdefault("CUPY_PYLOPS", "0")


def _layers(shape: tuple[int, int]) -> Any:
    """Folded and faulted, with a value near 1 that grows with depth."""
    depth, across = np.indices(shape)
    layer = (depth + 5 * np.sin(across / 17) + 4 * (across > 0.6 * shape[1])) // 9
    return 1 + 0.03 * layer + 0.05 * np.sin(5 * layer)


def _least_squares(terms: list[tuple[Any, Any]]) -> Shaped:
    """Half the squares of operator x - data, for each operator and its data."""

    def objective(x: Any) -> tuple[float, Any]:
        errors = [(operator, operator @ x.ravel() - data) for operator, data in terms]
        return sum(e @ e for _, e in errors) / 2, sum(a.rmatvec(e) for a, e in errors)

    return objective


def _noisy(data: Any, share: float) -> Any:
    return data + share * data.std() * np.random.default_rng(0).normal(size=data.shape)


def post_stack(shape: tuple[int, int] = (200, 150)) -> Workload:
    """The logarithm of acoustic impedance from seismic traces, with a Laplacian penalty."""
    import pylops
    from scipy.ndimage import gaussian_filter

    truth = np.log(_layers(shape))
    wavelet = pylops.utils.wavelets.ricker(np.arange(21) * 0.004, 20)[0]
    model = pylops.avo.poststack.PoststackLinearModelling(wavelet / 2, shape[0], shape[1])
    smooth = gaussian_filter(truth, 12)
    terms = [
        (model, _noisy(model @ truth.ravel(), 0.1)),
        (0.2 * pylops.Laplacian(shape, edge=True), 0.0),
        (0.01 * pylops.Identity(truth.size), 0.01 * smooth.ravel()),
    ]
    return workload(_least_squares(terms), smooth, 0.01, 600)


def migration(shape: tuple[int, int] = (81, 60)) -> Workload:
    """Least-squares Kirchhoff migration of reflectivity, from 8 sources and 21 receivers."""
    import pylops

    across, depth, times = (
        4.0 * np.arange(shape[0]),
        4.0 * np.arange(shape[1]),
        np.arange(160) * 0.004,
    )
    truth = np.diff(_layers(shape[::-1]), axis=0, prepend=1).T
    sources, receivers = (np.stack([np.linspace(20, 300, k), np.full(k, 6.0)]) for k in (8, 21))
    wavelet, _, centre = pylops.utils.wavelets.ricker(times[:21], 25)
    with warnings.catch_warnings(action="ignore"):
        model = pylops.waveeqprocessing.Kirchhoff(
            depth,
            across,
            times,
            sources,
            receivers,
            1000.0,
            wavelet,
            centre,
            mode="analytic",
            engine="numba",
        )
    terms = [(model, _noisy(model @ truth.ravel(), 0.1)), (3.0 * pylops.Identity(truth.size), 0.0)]
    return workload(_least_squares(terms), np.zeros(shape), 1e-4, 600)


def deblurring(side: int = 192) -> Workload:
    """A photograph from its blurred and noisy copy, with smoothed total variation."""
    import pylops

    bell = np.exp(-(np.arange(-6, 7) ** 2) / 8)
    kernel = np.outer(bell, bell) / bell.sum() ** 2
    blur = pylops.signalprocessing.Convolve2D((side, side), kernel, offset=(6, 6))
    data = _noisy(blur @ photograph(side).ravel(), 0.03)
    misfit = _least_squares([(blur, data)])

    def objective(x: Any) -> tuple[float, Any]:
        (f, g), (roughness, slopes) = misfit(x), total_variation(x, 0.03)
        return f + 5e-4 * roughness, g + 5e-4 * slopes.ravel()

    return workload(objective, data.reshape(side, side), 0.005, 600)


def soap_film(side: int = 81) -> Workload:
    """The least area over a wavy rim, by bilinear elements. The rim's gradient is zeroed."""
    import skfem
    from skfem.helpers import dot

    mesh = skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, side)] * 2)
    basis, rim = skfem.Basis(mesh, skfem.ElementQuad1(), intorder=2), mesh.boundary_nodes()
    heights = 0.25 * np.sin(2 * np.pi * mesh.p[0]) + 0.2 * np.cos(5 * mesh.p[1] + mesh.p[0])

    def stretch(w: Any) -> Any:
        return np.sqrt(1 + dot(w.u.grad, w.u.grad))

    area = skfem.Functional(stretch)
    slope = skfem.LinearForm(lambda v, w: dot(w.u.grad, v.grad) / stretch(w))

    def objective(x: Any) -> tuple[float, Any]:
        u = basis.interpolate(x.ravel())
        g = slope.assemble(basis, u=u)
        g[rim] = 0
        return area.assemble(basis, u=u), g

    return workload(objective, heights.reshape(side, side), 0.01, 600)


def elasticity(shape: tuple[int, int] = (121, 41)) -> Workload:
    """The displacements of a beam under its weight, with one end clamped by a zeroed gradient."""
    import skfem
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 3, shape[0]), np.linspace(0, 1, shape[1]))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
    stiffness = linear_elasticity(*lame_parameters(7e10, 0.3)).assemble(basis)
    load = skfem.LinearForm(lambda v, w: -2.7e4 * v[1]).assemble(basis)
    clamped = basis.get_dofs(lambda p: p[0] == 0).all()

    def objective(x: Any) -> tuple[float, Any]:
        g = stiffness @ x.ravel() - load
        f = x.ravel() @ (g - load) / 2
        g[clamped] = 0
        return f, g

    return workload(objective, np.zeros((*shape, 2)), 1e-7, 2000)


def mri(side: int = 128) -> Workload:
    """A complex image from radial spokes and four coils, as its real and imaginary parts."""
    import sigpy.mri

    truth = sigpy.shepp_logan((side, side)) * np.exp(1j * np.linspace(0, 1.5, side))
    spokes = sigpy.mri.radial((48, 2 * side, 2), (side, side))
    model = sigpy.mri.linop.Sense(sigpy.mri.birdcage_maps((4, side, side)), spokes)
    data = _noisy(model(truth), 0.01)

    def objective(x: Any) -> tuple[float, Any]:
        error = model(x[..., 0] + 1j * x[..., 1]) - data
        back, (roughness, slopes) = model.H(error), total_variation(x, 0.03)
        g = np.stack([back.real, back.imag], axis=-1)
        return np.vdot(error, error).real / 2 + 3e-3 * roughness, g + 3e-3 * slopes

    return workload(objective, np.zeros((side, side, 2)), 1e-3, 400)
