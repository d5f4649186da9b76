"""The portable formulas as compiled JAX programs. Each file imports JAX."""
