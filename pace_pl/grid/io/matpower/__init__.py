"""Read and write MATPOWER cases. A `.m` file is interpreted, and never run."""
