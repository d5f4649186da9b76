"""The parts of the optimizer for ASE. Each file imports ASE."""
