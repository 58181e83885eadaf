"""Chip-aware compilation: gate order, layout and routing. It needs no vendor's SDK."""
