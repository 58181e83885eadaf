"""Repair, a compiled local search that turns samples into feasible splits."""
