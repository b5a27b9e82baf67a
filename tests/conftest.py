import os

from hypothesis import settings

# The tests run in several processes, whose BLAS threads would fight over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=15
)
settings.load_profile("seeded")
