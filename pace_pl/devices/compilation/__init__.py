"""Compilation with the chip in view: gate order, layout and routing. It needs no vendor SDK."""
