"""Controlled islanding of power grids with differentiable QAOA."""
