"""Transient stability: a fault, the swings that follow, and whether a split holds."""
