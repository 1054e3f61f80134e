from pathlib import Path

from helpers import run_python


def test_on_four_devices():
    # The number of devices is fixed when JAX starts.
    tests = Path(__file__).with_name("sharded.py")
    output = run_python("-m", "pytest", "-q", tests, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu")
    assert " passed" in output
