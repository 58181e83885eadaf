"""The names that studies take and give. This file imports nothing, so `--help` can use it."""

COSTS = ("energy", "objective")
SCALES = ("normalised", "mw")
AGAINST = ("exchange", "reserve")
TRADEOFF_SETTINGS = (
    *("time_limit", "check", "max_shed", "count_offline"),
    *("require_passing", "candidates", "seed"),
)
PUBLISHED_CHIP = "ibm:fake_marrakesh"  # the noise model of the chip that the paper used
PUBLISHED_CHIP_QUBITS = 156
GIVEN = "given"  # stands for the formulation of a case that is not a grid

# The status of a cell.
EXACT = "exact"  # an exact simulation; rates still carry the error of their shots
SAMPLED = "from shots"  # a mean or a gradient that was estimated from exact samples
APPROXIMATE = "approximate"  # a truncated simulation, a noise model or noisy hardware
OUT_OF_REACH = "out of reach"
NO_CIRCUIT = "no circuit"
FAILED = "failed"
