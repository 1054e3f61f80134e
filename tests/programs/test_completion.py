import importlib
import itertools
import sys
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pytest
from flax import nnx
from helpers import ROOT
from PIL import Image
from skimage import data

FOLDER = ROOT / "experiments/completion"


def imported_apart():
    """The experiment's modules, kept from those of the same names in other experiments."""
    names = [path.stem for path in FOLDER.glob("*.py") if path.stem != "complete"]
    others = {name: sys.modules.pop(name) for name in names if name in sys.modules}
    sys.path.insert(0, str(FOLDER))
    try:
        return SimpleNamespace(**{name: importlib.import_module(name) for name in names})
    finally:
        sys.path.remove(str(FOLDER))
        for name in names:
            sys.modules.pop(name, None)
        sys.modules.update(others)


program = imported_apart()
complete = program.model.complete


@pytest.fixture(scope="module")
def scene():
    """A validation scene at a third of its size, with its holes filled."""
    photograph, _, disparity = data.stereo_motorcycle()
    depth = program.interpolation.nearest(disparity, np.isfinite(disparity))
    whole = program.scenes.Scene("motorcycle", depth, np.float32(photograph / 255))
    return program.scenes.resized(whole, 1 / 3)


@pytest.fixture
def small(scene):
    depth, guide = scene.depth[60:91, 100:127], scene.guide[60:91, 100:127]
    return depth, np.random.default_rng(0).random(depth.shape) < 0.05, guide


@pytest.fixture
def folder(scene, tmp_path):
    for name, left in ("a", 0), ("b", 80):
        part = np.s_[:160, left : left + 160]
        Image.fromarray(np.uint16(256 * scene.depth[part])).save(tmp_path / f"{name}-depth.png")
        Image.fromarray(np.uint8(255 * scene.guide[part])).save(tmp_path / f"{name}-colour.png")
    return tmp_path


@pytest.mark.parametrize("name", ["diffusion", "unet"])
def test_the_networks_are_small(name):
    leaves = jax.tree.leaves(nnx.state(program.model.load_trained(name), nnx.Param))
    assert 55_000 < sum(leaf.size for leaf in leaves) <= 60_000


@pytest.mark.parametrize("pattern", program.evaluate.PATTERNS)
def test_it_beats_delaunay_interpolation(scene, pattern, optimised):
    def rmse(name):
        method = program.evaluate.method_named(name, program.model.WEIGHTS)
        return program.evaluate.measure(method, [scene], program.evaluate.PATTERNS[pattern])[0]

    assert rmse("diffusion") < 0.9 * rmse("delaunay")


def test_it_keeps_the_samples_and_their_range_and_reads_nothing_else(small):
    depth, known, guide = small
    result = complete(np.where(known, depth, np.nan), known, guide)
    assert result.dtype == np.float32
    np.testing.assert_array_equal(result, complete(depth, known, guide))
    np.testing.assert_array_equal(result[known], depth[known])
    assert depth[known].min() <= result.min() <= result.max() <= depth[known].max()


@pytest.mark.parametrize(("unit", "offset"), [(1000, 0), (1e-200, 0), (1e200, 0), (0.3, -1e4)])
def test_it_follows_the_unit_and_the_offset(small, unit, offset):
    depth, known, guide = small
    depth = np.float64(depth)
    result = (complete(unit * depth + offset, known, guide) - offset) / unit
    np.testing.assert_allclose(result, complete(depth, known, guide), rtol=1e-6)


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (9, 1), (2, 2), (17, 31)])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_it_takes_any_size_and_few_samples(shape, count):
    rng = np.random.default_rng(0)
    depth, known = rng.integers(1, 60_000, shape, np.uint16), np.zeros(shape, bool)
    known.flat[:count] = True
    result = complete(depth, known, rng.random((*shape, 3)))
    assert result.shape == shape
    assert depth[known].min() <= result.min() <= result.max() <= depth[known].max()


def test_constant_samples_give_a_constant(small):
    _, known, guide = small
    assert (complete(np.where(known, 0.1, np.nan), known, guide) == 0.1).all()


def test_bad_input_gets_a_clear_error(small):
    depth, known, guide = small
    for arguments, message in [
        ((depth[None], known, guide), "depth must have shape"),
        ((depth, known[1:], guide), "known has shape"),
        ((depth, 1 * known, guide), "known must be boolean"),
        ((depth, known, guide[..., 0]), "guide must have shape"),
        ((depth, known, 255 * guide), "Divide"),
        ((depth, known, np.nan * guide), "guide must lie"),
        ((depth, known & False, guide), "No pixel is known"),
        ((np.nan * depth, known, guide), "must be finite"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            complete(*arguments)


def test_a_view_lists_the_same_samples_in_their_new_places(small):
    inputs = program.inputs.prepared(*(x[:28, :24] for x in small))
    seen = inputs.viewed(-1, 1, -1)
    depths, seen_depths = (x.nearest[0].ravel()[x.neighbours] for x in (inputs, seen))
    assert (seen.distance.ravel()[seen.neighbours] == 0).all()
    np.testing.assert_array_equal(-seen_depths.reshape(-1, 7, 6)[:, ::-1].ravel(), depths.ravel())


def test_weights_of_another_format_or_network_are_refused(tmp_path):
    network = program.networks.Direct(nnx.Rngs(0))
    np.savez(tmp_path / "later.npz", format=99)
    with pytest.raises(ValueError, match="has format 99"):
        program.weights_file.load_weights(network, tmp_path / "later.npz")
    with pytest.raises(ValueError, match="another network"):
        program.weights_file.load_weights(network, program.model.WEIGHTS / "diffusion.npz")


def test_a_killed_run_resumes_and_its_weights_evaluate(folder, monkeypatch, capsys):
    # On this clock each update takes a second, so the run has three, and saves after each.
    clock = SimpleNamespace(process_time=itertools.count().__next__)
    monkeypatch.setattr(program.train, "time", clock)
    out = str(folder / "out")
    options = [str(folder), "--out", out, "--batch=1", "--minutes=0.05", "--save-every=1"]
    killed_at_the_last_save = mock.Mock(side_effect=[None, None, KeyboardInterrupt])
    with monkeypatch.context() as patch:
        patch.setattr(program.train, "save_weights", killed_at_the_last_save)
        with pytest.raises(KeyboardInterrupt):
            program.train.main(options)
    with pytest.raises(SystemExit, match="Repeat those options"):
        program.train.main([*options, "--seed=1"])
    program.train.main(options)
    program.evaluate.main([str(folder), "--weights", out, "--methods=diffusion", "--patterns=1%"])
    printed = capsys.readouterr().out
    assert "Resuming after 2 updates" in printed
    assert " 0 skipped" in printed
    assert "| diffusion |" in printed
    assert "nan" not in printed
