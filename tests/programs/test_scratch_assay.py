import json
import os
import runpy
import sys

import numpy as np
import pytest
from helpers import ROOT, run_python
from PIL import Image
from scipy.integrate import solve_ivp
from scipy.special import expit

FOLDER = ROOT / "experiments/scratch_assay"
ASSAYS = runpy.run_path(str(FOLDER / "assays.py"))
read, splits = ASSAYS["read"], ASSAYS["splits"]
MICROMETRES, HOURS = 25.0 + 50 * np.arange(38), 12.0 * np.arange(5)
NOISE = 10, 10, 60  # Of each replicate, in cells/mm².


def closing_wound():
    """Cells/mm² under a delayed porous Fisher equation, solved by SciPy on a grid of its own."""
    x, spacing = np.linspace(0.025, 1.875, 149, retstep=True)

    def rate(t, u):
        flux = (0.005 + 0.06 * ((u[1:] + u[:-1]) / 3400) ** 2) * np.diff(u) / spacing
        spread = np.diff(flux, prepend=-flux[0], append=-flux[-1]) / spacing
        return expit(6 * t - 4) * (spread + 1.8 * u * (1 - u / 1700))

    start = 100 + 700 * expit((abs(x - 0.95) - 0.35) / 0.05)
    return solve_ivp(rate, (0, 2), start, t_eval=HOURS / 24, rtol=1e-6).y[::4]


@pytest.fixture(scope="module")
def assay():
    truth, rng = closing_wound(), np.random.default_rng(0)
    noisy = [truth + noise * rng.normal(size=truth.shape) * (HOURS > 0) for noise in NOISE]
    densities = {f"U{i + 1}": u / 1e6 for i, u in enumerate(noisy)}
    return {"x": MICROMETRES[:, None], "t": HOURS[:, None], **densities}


def saved(folder, contents):
    np.save(folder / "assays.npy", contents)
    return folder / "assays.npy"


def test_the_networks_learn_a_law_that_fisher_cannot(assay, tmp_path):
    path = saved(tmp_path, {"dens_10000": assay})
    # Compiling takes most of the time, and the lower level of optimisation shortens it.
    flags = f"--xla_backend_optimization_level=1 {os.environ.get('XLA_FLAGS', '')}".strip()
    options = "--output", tmp_path, "--steps", 60
    run_python(FOLDER / "run.py", path, *options, XLA_FLAGS=flags)
    results = json.loads((tmp_path / "errors.json").read_text())
    fisher, networks = (np.array(results[name]["errors"][0]) for name in ("Fisher", "Networks"))

    # The true law would miss each replicate by its noise alone.
    truth = closing_wound()[1:]
    floor = [np.mean((assay[f"U{i}"][1:] * 1e6 - truth) ** 2 / truth**0.4) for i in (1, 2, 3)]
    assert np.all(networks < fisher / 2)
    np.testing.assert_allclose(networks[1:], floor, atol=20)
    for name in "Fisher", "Networks":
        np.testing.assert_allclose(results[name]["checked_errors"], results[name]["errors"], 0.02)
    for name in "fits.png", "curves.png":
        with Image.open(tmp_path / name) as picture:
            assert np.std(picture.convert("L")) > 10


def test_a_fold_never_sees_the_replicate_that_it_predicts():
    known, scored = splits(np.reshape([2.0, 8, 32], (1, 3, 1, 1)))
    assert known.ravel().tolist() == [14, 20, 17, 5]
    assert scored.ravel().tolist() == [14, 2, 8, 32]


def test_the_file_is_read_in_order_and_in_the_units_of_the_paper(assay, tmp_path):
    assays = read(saved(tmp_path, {"dens_10000": assay, "dens_8000": {**assay, "U2": assay["U3"]}}))
    assert assays.seeded == [8000, 10000]
    np.testing.assert_allclose(assays.positions[[0, -1]], [0.075, 1.875])
    np.testing.assert_allclose(assays.times, [0, 0.5, 1, 1.5, 2])
    np.testing.assert_allclose(assays.replicates[0, 1], assay["U3"][1:].T * 1e6)


def test_a_pickle_of_more_than_arrays_is_refused_and_not_run(tmp_path, capsys):
    class Talks:
        def __reduce__(self):
            return print, ("It ran.",)

    with pytest.raises(ValueError, match=r"asks to run builtins\.print"):
        read(saved(tmp_path, {"dens_10000": Talks()}))
    assert not capsys.readouterr().out


def test_another_file_is_refused_with_its_fault(assay, tmp_path):
    faults = {
        "plain array": np.zeros(3),
        "keys such as": {"cells": assay},
        "has no U1": {"dens_1": {"x": assay["x"], "t": assay["t"]}},
        "not finite": {"dens_1": {**assay, "U2": np.nan * assay["U2"]}},
        "not of shape": {"dens_1": {**assay, "U2": assay["U2"].T}},
        "other positions": {"dens_1": assay, "dens_2": {**assay, "x": 2 * assay["x"]}},
    }
    for fault, contents in faults.items():
        with pytest.raises(ValueError, match=f"{fault}.*cell_density_profiles"):
            read(saved(tmp_path, contents))


def test_the_benchmark_reads_the_assays_and_runs_no_pickle(assay, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", [*sys.path])
    first_profiles = runpy.run_path(str(FOLDER.parent / "benchmark/equations.py"))["first_profiles"]
    profiles = first_profiles(saved(tmp_path, {"dens_10000": assay}))
    np.testing.assert_allclose(profiles, closing_wound()[None, 1:, 0] / 1700)
    with pytest.raises(SystemExit, match="which no array needs"):
        first_profiles(saved(tmp_path, {"dens_10000": assay | {"extra": print}}))
