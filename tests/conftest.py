import gc
import os

# Tests run in one process per core already.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# As the command does. Imports and numba's compiler make millions of objects that stay alive.
gc.set_threshold(50_000)


def pytest_collection_finish():
    gc.freeze()  # the libraries and the tests are never garbage
