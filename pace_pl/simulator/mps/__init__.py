"""The approximate method: a truncated matrix product state."""
