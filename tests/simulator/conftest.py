import pytest
import scipy.linalg  # noqa: F401  (loads its own BLAS, so that the limit below finds it)
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread():
    """On the small matrices of these tests, BLAS threads only wait for each other."""
    with threadpool_limits(1, "blas"):
        yield
