"""Calls at the limits are quick, or quickly refused."""

import numpy as np
import pytest
from helpers import assert_close

import fedjax

U = np.float32([1, 0, 0, 2])


@pytest.mark.slow
def test_a_thousand_levels_of_rkl2():
    levels = fedjax.scale_space(U, np.geomspace(0.01, 3, 1000), method="rkl2", cycles=240)
    assert_close(levels[-1], fedjax.diffuse(U, 3, tolerance=1e-5), 1e-2)


@pytest.mark.parametrize(("interval", "cycles"), [(1, 4000), (1e6, 240)])
def test_a_series_too_large_to_plan_is_refused(interval, cycles):
    with pytest.raises(ValueError, match="limits"):
        fedjax.scale_space(U, interval * np.arange(1000), method="rkl2", cycles=cycles)


@pytest.mark.parametrize(
    "options",
    [
        {"time": 1e308, "method": "rkl2"},
        {"time": 1e40, "diffusivity": 0.0, "max_diffusivity": 1e-40},
        {"time": 1, "diffusivity": 0.0, "max_diffusivity": 1e308},
        {"time": 1, "mass": 1.0, "min_mass": 1e-308},
        {"time": 1e-40, "mass": 1e-40},
    ],
)
def test_a_time_or_a_rate_beyond_float32_is_refused(options):
    with pytest.raises(ValueError, match="unit of time"):
        fedjax.diffuse(U, **options)
