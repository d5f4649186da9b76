"""The objectives that the solvers are compared on."""
