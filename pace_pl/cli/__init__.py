"""The `pace-pl` command. Each subcommand is the `run` function of the module with its name."""
