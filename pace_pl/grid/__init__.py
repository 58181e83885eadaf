"""Load a power grid, solve its flows, change it and find its coherent groups."""
