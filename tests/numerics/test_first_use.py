"""What is paused while kernels compile is put back."""

import gc

import numba
import pytest

import pm_selective.numerics.compile  # noqa: F401


def test_garbage_collection_resumes_after_a_kernel_and_after_a_failure():
    def double(x):
        return 2 * x

    double.__module__ = "pm_selective.numerics.example"
    kernel = numba.njit(double)
    assert kernel(2.0) == 4.0 and gc.isenabled()
    with pytest.raises(numba.TypingError):
        kernel(None)
    assert gc.isenabled()
