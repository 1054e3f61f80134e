"""What `simulate` promises, on random problems. `make test-deep` tries 2,000 of them."""

import pytest
from simulation_problems import SHAPES, excesses

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("shape", "mode"), [(0, "default"), (1, "default"), (2, "tight"), (3, "max_step")], ids=str
)
def test_random_problems_keep_the_promise(shape, mode):
    for seed in range(shape, 8 * len(SHAPES), len(SHAPES)):
        found = excesses(seed, [mode])
        assert all(excess <= 1 for excess in found.values()), (seed, found)
