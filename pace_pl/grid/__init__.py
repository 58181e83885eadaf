"""A file or a pandapower net becomes a Grid with solved flows."""
