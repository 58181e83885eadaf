"""Read and write grid files."""
