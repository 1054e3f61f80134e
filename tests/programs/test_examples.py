import re
import runpy

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import ROOT, run_python
from scipy import special

mpl.use("agg")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a script in an empty folder, and returns its variables."""

    def run(script, *arguments, name="__main__"):
        monkeypatch.setattr("sys.argv", [script, *arguments])
        return runpy.run_path(str(ROOT / script), run_name=name)

    monkeypatch.chdir(tmp_path)
    yield run
    plt.close("all")


def test_the_demo_gains_six_decibels(tmp_path):
    output = run_python(ROOT / "examples/demo.py", cwd=tmp_path)
    before, after = map(float, re.findall(r"([\d.]+) dB", output))
    assert after - before >= 6
    assert (tmp_path / "out/demo.png").exists()


def test_network(run, optimised):
    assert run("examples/network.py")["accuracy"] > 0.85


def test_recover_diffusivity(run):
    assert run("examples/recover_diffusivity.py")["error"] < 0.01


def test_aquifer(run, optimised, tmp_path):
    aquifer = run("examples/aquifer.py", "--steps=60")
    assert aquifer["misfit"] < 1.5 * aquifer["NOISE"]
    assert aquifer["error"] < 0.6 * aquifer["before"]
    assert (tmp_path / "out/aquifer.png").exists()


def test_pumping_test_recovers_a_theis_curve(run, tmp_path):
    minutes, k, storage = np.geomspace(1, 3000, 25), 4.0, 3e-4
    for distance in 12, 60:
        spread = distance**2 * storage / (4 * k * minutes / 1440)
        heads = -300 / (4 * np.pi * k * 20) * special.exp1(spread)
        np.savetxt(f"{distance}.txt", np.c_[minutes, heads])
    arguments = "12.txt 60.txt --distances 12 60 --discharge 300 --thickness 20 --radius 0.05"
    fit = run("examples/pumping_test.py", *arguments.split())
    np.testing.assert_allclose([fit["k"], fit["storage"]], [k, storage], rtol=5e-3)
    assert (tmp_path / "out/pumping_test.png").exists()


def test_diffusion_couple_recovers_an_error_function(run, optimised, tmp_path):
    x = np.linspace(0, 2000, 81)
    profile = special.erfc(1e-6 * (x - 900) / np.sqrt(4 * 3e-13 * 36e3 * 2)) / 2
    np.savetxt("couple.csv", np.c_[profile, x], delimiter=",", header="X,dis", comments="")
    fit = run("examples/diffusion_couple.py", "couple.csv", "--hours=20")
    np.testing.assert_allclose(fit["learned"][[10, 50, 90]], 3e-13, rtol=0.02)
    assert (tmp_path / "out/diffusion_couple.png").exists()


def test_helmholtz_filter(run, optimised):
    sink = run("examples/helmholtz_filter.py", "--steps=8")
    assert all(history[-1] < history[0] / 3 for history in sink["histories"].values())
    layouts = np.array(list(sink["layouts"].values()))
    np.testing.assert_allclose(layouts.mean((1, 2)), sink["SHARE"], atol=1e-3)
    steepest = np.abs(np.diff(layouts)).max((1, 2))
    assert steepest[0] > steepest[1] > steepest[2]


def test_sweep(run, optimised):
    assert run("examples/sweep.py")["scores"].max() > 27


def test_gallery(run, tmp_path):
    run("examples/gallery.py")
    assert (tmp_path / "out/gallery.jpg").exists()


def test_rings(run):
    errors = run("examples/rings.py")["errors"]
    assert errors["sharp"] < min(errors["noisy"], errors["compact"]) / 2


def test_ocean(run):
    variables = run("examples/ocean.py")
    assert variables["difference"] < 1e-3
    assert abs(variables["drift"]) < 1e-6


def test_mesh(run):
    mesh = run("examples/mesh.py")
    assert mesh["error"] < 1e-5
    np.testing.assert_allclose(mesh["layer"].current_time(), mesh["TIMES"], rtol=0.05)


def test_learn_conductance(run, optimised):
    assert run("examples/learn_conductance.py")["error"] < 0.05


def test_settings(run, tmp_path):
    run("examples/settings.py")
    assert (tmp_path / "out/settings.jpg").exists()


def test_the_graph_recipe_on_a_graph_with_isolated_and_unlabelled_nodes(tmp_path):
    rng, labels = np.random.default_rng(0), np.arange(120) % 3
    edges = np.argwhere(
        np.triu(rng.random((115, 115)) < 0.15 * np.equal.outer(*[labels[:115]] * 2), 1)
    )
    features = rng.random((120, 30)) < 0.1 + 0.15 * (np.arange(30) % 3 == labels[:, None])
    features[-1], labels[-1] = False, -1
    splits = {"train": range(15), "validation": range(15, 50), "test": range(50, 120)}
    np.savez(tmp_path / "graph.npz", features=features, labels=labels, edges=edges, **splits)
    options = "--seeds=2", "--steps=40"
    output = run_python("experiments/graphs/train.py", tmp_path / "graph.npz", *options)
    assert float(re.search(r"test accuracy (\d+\.\d) ± \d+\.\d\n$", output)[1]) > 80


def test_two_processes():
    output = run_python("examples/two_processes.py")
    differences = re.findall(r"holds \(16, 24, 24\); difference from one device (\S+)", output)
    assert [float(difference) < 1e-5 for difference in differences] == [True, True]


def test_the_kernel_study(run, tmp_path):
    run("experiments/kernel_study.py")
    assert len(list(tmp_path.glob("out/*.png"))) == 6
