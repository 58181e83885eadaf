"""The figures and files of the studies."""
