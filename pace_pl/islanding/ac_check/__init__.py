"""Whether each island can run on its own."""
