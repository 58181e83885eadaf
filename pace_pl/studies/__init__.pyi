from .cost_landscape import landscape as landscape
from .cut_sensitivity import sensitivity as sensitivity
from .cut_tradeoff import tradeoff as tradeoff
from .device_noise import noise as noise
from .formulation_ablation import ablation as ablation
from .gradient_statistics import trainability as trainability
from .qubit_counts import resources as resources
from .sweeps.run import sweep as sweep
