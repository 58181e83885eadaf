"""The pipeline from a Problem to a Result."""
