"""Sweeps: the TOML file, the folder of finished points, and the Dask cluster."""
