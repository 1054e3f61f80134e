import importlib
import itertools
import logging
import pickle
import sys
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pytest
from flax import nnx
from helpers import ROOT, assert_close, run_python
from PIL import Image
from skimage import data

from fedjax.pretrained import complete_depth
from fedjax.pretrained._depth import interpolation, rounds, tiled_round
from fedjax.pretrained._tiles import tiles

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
    result = complete_depth(np.where(known, depth, np.nan), known, guide)
    assert result.dtype == np.float32
    np.testing.assert_array_equal(result, complete_depth(depth, known, guide))
    np.testing.assert_array_equal(result[known], depth[known])
    assert depth[known].min() <= result.min() <= result.max() <= depth[known].max()


@pytest.mark.parametrize(("unit", "offset"), [(1000, 0), (1e-200, 0), (1e200, 0), (0.3, -1e4)])
def test_it_follows_the_unit_and_the_offset(small, unit, offset):
    depth, known, guide = small
    depth = np.float64(depth)
    result = (complete_depth(unit * depth + offset, known, guide) - offset) / unit
    np.testing.assert_allclose(result, complete_depth(depth, known, guide), rtol=1e-6)


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (9, 1), (2, 2), (17, 31)])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_it_takes_any_size_and_few_samples(shape, count):
    rng = np.random.default_rng(0)
    depth, known = rng.integers(1, 60_000, shape, np.uint16), np.zeros(shape, bool)
    known.flat[:count] = True
    result = complete_depth(depth, known, rng.random((*shape, 3)))
    assert result.shape == shape
    assert depth[known].min() <= result.min() <= result.max() <= depth[known].max()


def test_constant_samples_give_a_constant(small):
    _, known, guide = small
    assert (complete_depth(np.where(known, 0.1, np.nan), known, guide) == 0.1).all()


def test_bad_input_gets_a_clear_error(small):
    depth, known, guide = small
    for arguments, message in [
        ((depth[None], known, guide), "depth must have shape"),
        ((depth, known[1:], guide), "known has shape"),
        ((depth, 1 * known, guide), "known must be boolean"),
        ((depth, known, guide[..., :2]), "guide must have shape"),
        ((depth, known, 255 * guide), "Divide"),
        ((depth, known, np.nan * guide), "guide must lie"),
        ((depth, known & False, guide), "No pixel is known"),
        ((np.nan * depth, known, guide), "must be finite"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            complete_depth(*arguments)


def test_a_grey_photograph_counts_as_three_equal_channels(small):
    depth, known, guide = small
    expected = complete_depth(depth, known, guide[..., [1, 1, 1]])
    for grey in guide[..., 1], guide[..., 1:2]:
        np.testing.assert_array_equal(complete_depth(depth, known, grey), expected)


def test_traced_and_huge_scenes_are_refused(small):
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(complete_depth)(*small)
    with pytest.raises(ValueError, match=r"30\.0 megapixels"):
        complete_depth(*(np.broadcast_to(value, (5000, 6000)) for value in (1.0, True, 0.5)))


@pytest.mark.parametrize("size", [32, 1024, 1056, 1792, 1824, 3008, 4000])
def test_tiles_cover_an_image_once_and_keep_their_halo(size):
    parts, covered = tiles((size, 32), 1024, 128, 32), np.zeros((size, 32))
    for (window, _), core in parts:
        covered[core] += 1
        assert window.stop - window.start == parts[0].window[0].stop <= 1024
        assert window.start % 32 == 0
        assert 0 <= window.start <= max(core[0].start - 128, 0)
        assert size >= window.stop >= min(core[0].stop + 128, size)
    assert (covered == 1).all()


def test_tiles_give_the_same_map_even_if_some_hold_no_sample(scene, monkeypatch, caplog, optimised):
    depth, guide = (np.concatenate([x[60:90]] * 5, 1) for x in (scene.depth, scene.guide))
    known = np.random.default_rng(0).random(depth.shape) < 0.02
    known[:, 350:900] = False
    whole = rounds.complete(depth, known, guide, rounds=1)
    monkeypatch.setattr(rounds, "MOST_AT_ONCE", 0)
    monkeypatch.setattr(tiled_round, "LONGEST", 448)
    monkeypatch.setattr(tiled_round, "LONGEST_SOLVE", 1088)
    with caplog.at_level(logging.INFO, "fedjax.pretrained"):
        assert_close(rounds.complete(depth, known, guide, rounds=1), whole, 1e-3 * np.ptp(depth))
    assert "Pass 2 of 2: tile 6 of 6" in caplog.messages
    assert "Pass 2 of 2: diffusing part 2 of 2" in caplog.messages


def test_many_samples_are_triangulated_in_tiles_that_span_wide_holes(monkeypatch):
    plane = np.add.outer(np.arange(60.0), 2 * np.arange(200.0))
    known = np.random.default_rng(0).random(plane.shape) < 0.3
    known[:, 50:150] = False
    for name, value in ("MOST_CORNERS", 500), ("FAR_CORNERS", 100), ("LONGEST", 40), ("HALO", 8):
        monkeypatch.setattr(interpolation, name, value)
    inner = np.s_[15:-15, 5:-5]
    assert_close(interpolation.delaunay(plane * known, known)[inner], plane[inner], 1e-9)


def test_only_the_experiments_own_folder_finds_the_packaged_weights(monkeypatch, tmp_path):
    monkeypatch.chdir(ROOT)
    located = program.weights_file.located
    assert located("experiments/completion/weights/diffusion.npz").name == "depth.npz"
    assert located(tmp_path / "diffusion.npz") == tmp_path / "diffusion.npz"


def test_the_older_module_and_weights_give_the_same_map(small):
    assert not (program.model.WEIGHTS / "diffusion.npz").exists()
    result = program.model.complete(*small, network=program.model.load_trained())
    np.testing.assert_array_equal(result, complete_depth(*small))


@pytest.mark.parametrize("path", ["inputs.Inputs", "networks.Diffusive", "unet.Residual"])
def test_older_pickles_find_their_classes(path, monkeypatch):
    module, name = path.split(".")
    monkeypatch.setitem(sys.modules, module, getattr(program, module))
    found = pickle.loads(f"c{module}\n{name}\n.".encode())
    assert found.__module__ == f"fedjax.pretrained._depth.{module}"


def test_one_module_called_model_does_not_hide_the_other_in_silence():
    script = """
import sys, warnings, pytest
warnings.filterwarnings("error", "`model`")
sys.path.insert(0, "experiments/denoising")
from model import Denoiser, load_trained
sys.path.insert(0, "experiments/completion")
with pytest.raises(UserWarning, match="hides that of experiments/completion"):
    from model import load_trained
with pytest.raises(ImportError, match="fedjax.pretrained.complete_depth"):
    from model import complete
"""
    run_python("-c", script)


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
