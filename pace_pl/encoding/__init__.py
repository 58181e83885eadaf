"""Where grids meet qubits: the indicators Y, the published terms and the six formulations."""
