"""Rewrite any PennyLane operations as the gates that the kernels have."""
