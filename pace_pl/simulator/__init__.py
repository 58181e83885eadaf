"""The simulator pace.exact, a PennyLane device that knows nothing of grids."""
