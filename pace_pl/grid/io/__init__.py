"""Reading and writing grid files."""
