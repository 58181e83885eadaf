"""Polynomials in bits, and the Ising models that they stand for. Nothing here knows of grids."""
