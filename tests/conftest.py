import os

from app.environment import default_to_one_thread

default_to_one_thread()

from hypothesis import settings  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
os.environ.pop("PETSC_OPTIONS", None)
