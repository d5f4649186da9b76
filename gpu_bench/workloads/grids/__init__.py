"""Workloads whose x is a shaped array. Each imports its own library, from the `field` extra."""

from collections.abc import Callable
from functools import partial

from gpu_bench.workloads.field import Workload, inverse_problems, molecules
from gpu_bench.workloads.grids import libraries, no_grids, own

GRIDS: dict[str, Callable[[], Workload]] = {
    "post-stack": libraries.post_stack,
    "migration": libraries.migration,
    "deblurring": libraries.deblurring,
    "soap-film": libraries.soap_film,
    "elasticity": libraries.elasticity,
    "mri": libraries.mri,
    "waveforms": inverse_problems.waveform_inversion,
    "tomography": inverse_problems.tomography,
    "registration": own.registration,
    "inpainting": own.inpainting,
    "denoising": own.denoising,
    "conduction": own.conduction,
    "path": own.path,
    "design": partial(own.built_in, "design"),
    "bounded-bearing": partial(own.built_in, "bounded-bearing"),
}
NO_GRIDS: dict[str, Callable[[], Workload]] = {
    "atoms": molecules.nanoparticle,
    "embedding": no_grids.embedding,
    "classifier": no_grids.classifier,
    "shuffled": no_grids.shuffled,
}

__all__ = ["GRIDS", "NO_GRIDS"]
