import os

from hypothesis import HealthCheck, settings

# No test may look for cloud credentials on the network.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ.pop("PACE_DEVICE", None)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
