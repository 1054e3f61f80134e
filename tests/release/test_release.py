"""A program written for the release keeps its results."""

from pathlib import Path

import numpy as np
import pytest
from helpers import assert_close
from release.calls import CALLS, results

with np.load(Path(__file__).with_name("results.npz")) as file:
    RECORDED = dict(file)


@pytest.mark.parametrize("name", CALLS)
def test_a_released_call_keeps_its_result(name):
    ours = results(name)
    assert set(ours) == {key for key in RECORDED if key.rpartition(" ")[0] == name}
    for key, values in ours.items():
        assert values.dtype == RECORDED[key].dtype
        assert_close(values, RECORDED[key], 1e-5 * max(1, np.abs(RECORDED[key]).max()))
