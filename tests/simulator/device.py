"""Redirecting the C functions that CuPy's extension modules call. No file of CuPy is changed."""

import importlib.util
from pathlib import Path

from tests.simulator import events, kernels, libraries, linking, nvrtc, runtime  # noqa: F401
from tests.simulator.activation import before_importing, cuda_major

_LIBRARIES = "cublas", "cusolver", "cusparse", "curand", "cufft"
_USERS_OF_LIBRARIES = "cupy_backends/cuda/libs/*", "cupy/cuda/cufft", "cupyx/_cusolver"
# The modules that have NVIDIA's code linked in, and the functions of theirs to take over.
_LINKED_IN = {
    "cupy_backends/cuda/api/runtime": r"cuda[A-Z]\w+",
    "cupy/cuda/thrust": r"thrust_\w+",
    "cupy/cuda/cub": r"cub_device_\w+",
    "cupy/random/_generator_api": r"cudaLaunchKernel|cudaGetLastError",
}


def install():
    """Call it before CuPy is imported. Importing the modules above has registered the functions."""
    root = Path(importlib.util.find_spec("cupy").origin).parents[1]

    def files(module):
        return sorted(root.glob(f"{module}.*.so"))

    linking.replace_library("libcuda.so.1", filter(linking.is_of_the_driver, linking.FUNCTIONS))
    users = [path for module in _USERS_OF_LIBRARIES for path in files(module)]
    for library in _LIBRARIES:
        soname, linked = linking.needed_from(library, users)
        looked_up = {name for name in linking.FUNCTIONS if name.startswith(library)}
        linking.replace_library(soname, looked_up.union(linked))
    for library in ("cublasLt", "nvJitLink"):  # CuPy loads them, and calls nothing in them
        linking.replace_library(f"lib{library}.so.{cuda_major()}", [])
    for module, pattern in _LINKED_IN.items():
        (path,) = files(module)
        linking.take_over(path, pattern)
    before_importing("cupy.fft", nvrtc.watch)  # after NVRTC's module, and before any compiling
    events.log_if_asked()
