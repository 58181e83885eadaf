"""Plots and reports, made from results alone."""
