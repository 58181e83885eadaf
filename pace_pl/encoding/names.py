"""The names of the formulations and mixers. Nothing is imported, so `--help` can use them."""

DEFAULT_FORMULATION = "e2-lagrangian"
FORMULATIONS = (
    "onehot-slack",
    "onehot-lagrangian",
    "e1-slack",
    "e2-slack",
    "e1-lagrangian",
    DEFAULT_FORMULATION,
)
MIXERS = ("x", "valid")
