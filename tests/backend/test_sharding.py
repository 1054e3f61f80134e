from pathlib import Path

import pytest
from helpers import run_python, slow


@pytest.mark.parametrize("selection", ["not slow", slow("slow")])
def test_on_four_devices(selection):
    # The number of devices is fixed when JAX starts.
    arguments = "-m", "pytest", "-q", "-m", selection, Path(__file__).with_name("sharded.py")
    output = run_python(*arguments, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu")
    assert " passed" in output
