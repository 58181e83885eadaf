"""What the kernels cannot run goes to a simulator of PennyLane's own."""
