"""The search for a split whose islands pass their checks. docs/passing.md gives the method."""
