"""The words that a study takes and gives. Nothing is imported, so `--help` can use them."""

COSTS = ("energy", "objective")
SCALES = ("normalised", "mw")
AGAINST = ("exchange", "reserve")
TRADEOFF_SETTINGS = (
    *("time_limit", "check", "max_shed", "count_offline"),
    *("require_passing", "candidates", "seed"),
)
PUBLISHED_CHIP = "ibm:fake_marrakesh"  # the noise model of the chip that the paper used
PUBLISHED_CHIP_QUBITS = 156
GIVEN = "given"  # in place of a formulation, where what is studied is no grid

# What a row or a panel stands on.
EXACT = "exact"  # an exact simulation; rates still carry the error of their shots
SAMPLED = "from shots"  # a mean or a gradient that was estimated from exact samples
APPROXIMATE = "approximate"  # a truncated simulation, a noise model or noisy hardware
OUT_OF_REACH = "out of reach"
NO_CIRCUIT = "no circuit"
FAILED = "failed"
