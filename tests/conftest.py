from hypothesis import HealthCheck, settings

# Property tests are seeded, and have no deadline because a first call compiles its kernel.
settings.register_profile(
    "packwatch", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("packwatch")
