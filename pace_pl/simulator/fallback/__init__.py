"""Run on PennyLane's own simulators the circuits that the kernels cannot run."""
