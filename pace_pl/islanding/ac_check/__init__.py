"""The AC check, which tests whether each island can run on its own."""
