"""Amazon Braket. Needs the `braket` extra."""
