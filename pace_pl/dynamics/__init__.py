"""Simulate a fault and the swings that follow, and judge whether a split stays stable."""
