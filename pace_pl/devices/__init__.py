"""Devices that sample circuits, from simulators to paid processors, each named by one string."""
