"""The next search direction, and what is stored to compute it."""
