"""Exact methods for circuits that are too wide for a dense state."""
