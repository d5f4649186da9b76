"""The other solvers and ours, behind one interface."""
