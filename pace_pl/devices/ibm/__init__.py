"""IBM Quantum processors and their calibrated noise models. Needs the `ibm` extra."""
