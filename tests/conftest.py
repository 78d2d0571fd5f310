from hypothesis import settings

import hybridfe  # noqa: F401  (starts MPI before any test imports DOLFINx)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=12, database=None)
settings.load_profile("seeded")
