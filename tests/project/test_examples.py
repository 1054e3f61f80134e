import re
import runpy

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ROOT, assert_close, run_python
from PIL import Image

mpl.use("agg")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a script in an empty folder, and returns its variables."""

    def run(script, name="__main__"):
        monkeypatch.setattr("sys.argv", [script])
        return runpy.run_path(str(ROOT / script), run_name=name)

    monkeypatch.chdir(tmp_path)
    yield run
    plt.close("all")


def test_the_demo_gains_six_decibels(tmp_path):
    output = run_python(ROOT / "examples/demo.py", cwd=tmp_path)
    before, after = map(float, re.findall(r"([\d.]+) dB", output))
    assert after - before >= 6
    assert (tmp_path / "out/demo.png").exists()


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "P", "I;16"])
def test_the_demo_reads_any_picture(mode, run, tmp_path):
    ramp = np.tile(np.arange(256, dtype=np.uint8), (3, 1))
    image = Image.fromarray(ramp * np.uint16(257)) if mode == "I;16" else Image.fromarray(ramp)
    image.convert(mode).save(tmp_path / "picture.png")
    picture = run("examples/demo.py", "demo")["read"](tmp_path / "picture.png")
    channels = 3 if mode in ("RGB", "RGBA", "P") else 1
    assert_close(picture, np.dstack([ramp / 255] * channels), 1e-6)


def test_network(run, optimised):
    assert run("examples/network.py")["accuracy"] > 0.85


def test_recover_diffusivity(run):
    assert run("examples/recover_diffusivity.py")["error"] < 0.01


def test_sweep(run, optimised):
    assert run("examples/sweep.py")["scores"].max() > 27


def test_gallery(run, tmp_path):
    run("examples/gallery.py")
    assert (tmp_path / "out/gallery.jpg").exists()


def test_depth_upsampling(run, optimised):
    errors = {name: e.mean() for name, e in run("examples/depth_upsampling.py")["errors"].items()}
    assert min(errors, key=errors.get) == "guided diffusion"


def test_two_processes():
    output = run_python("examples/two_processes.py")
    differences = re.findall(r"holds \(16, 24, 24\); difference from one device (\S+)", output)
    assert [float(difference) < 1e-5 for difference in differences] == [True, True]


def test_the_kernel_study(run, tmp_path):
    run("experiments/kernel_study.py")
    assert len(list(tmp_path.glob("out/*.png"))) == 6
