"""NVIDIA's libraries, computed by NumPy and SciPy behind their C signatures.

Only what the project and the self-test call is here. Importing a module registers its functions.
"""

from tests.simulator.libraries import cub, cublas, cufft, curand, cusolver, cusparse

__all__ = ["cub", "cublas", "cufft", "curand", "cusolver", "cusparse"]
