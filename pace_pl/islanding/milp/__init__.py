"""The MILP that proves the least cut, or that no split exists."""
