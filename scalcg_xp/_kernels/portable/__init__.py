"""The reference kernels, in Array API calls. JAX compiles the same formulas."""
