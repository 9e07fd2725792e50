import os

import matplotlib
import pytest
from helpers import fit, make_data
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("quick")


def pytest_configure():
    """Workers inherit this, so that their BLAS threads do not compete for the cores."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers(config):
    """A few named tests are done sooner without workers."""
    names_files = any(".py" in argument for argument in config.args)
    return 0 if names_files else None


@pytest.fixture
def data():
    return make_data()


@pytest.fixture(scope="session")
def result():
    return fit(make_data())
