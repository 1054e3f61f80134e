"""A program written for the release keeps its results."""

from pathlib import Path

import numpy as np
import pytest
from helpers import assert_close, slow
from release import calls, calls_1130b95


def recorded(name):
    with np.load(Path(__file__).with_name(name)) as file:
        return dict(file)


RECORDED = recorded("results.npz") | recorded("results_1130b95.npz")


@pytest.mark.parametrize("name", [*calls.CALLS, *map(slow, calls_1130b95.CALLS)])
def test_a_released_call_keeps_its_result(name):
    ours = calls.results(name, calls.CALLS | calls_1130b95.CALLS)
    assert set(ours) == {key for key in RECORDED if key.rpartition(" ")[0] == name}
    for key, values in ours.items():
        assert values.dtype == RECORDED[key].dtype
        assert_close(values, RECORDED[key], 1e-5 * max(1, np.abs(RECORDED[key]).max()))
