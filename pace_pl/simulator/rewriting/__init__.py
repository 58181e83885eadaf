"""From any PennyLane operations to the gates that the kernels have."""
