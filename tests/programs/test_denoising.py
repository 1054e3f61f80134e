import denoise
import evaluate
import jax
import numpy as np
import pytest
import tifffile
import train
from flax import nnx
from helpers import ROOT, assert_close
from images import NOISE, mean_psnr, psnr, with_noise
from model import WEIGHTS, Denoiser, load_trained, load_weights
from PIL import Image
from skimage import data

CLEAN = np.float32(data.camera()[100:197, 200:299] / 255)


@pytest.fixture
def folder(tmp_path):
    for index in range(3):
        Image.fromarray(data.camera()[100 + 40 * index :, 200:][:24, :24]).save(
            tmp_path / f"{index}.png"
        )
    return tmp_path


def test_the_trained_model_is_small_and_needs_no_telling(optimised):
    model = load_trained()
    assert sum(leaf.size for leaf in jax.tree.leaves(nnx.state(model))) <= 60_000
    assert (WEIGHTS / "diffusion.npz").stat().st_size < 300_000
    run = jax.jit(lambda x: model(x))
    for noise, least in (5, 37), (25, 28.5), (55, 24):
        assert mean_psnr(run, [CLEAN], noise / 255) > least
    noisy = with_noise(CLEAN, NOISE, np.random.default_rng(0))[None, :, :, None]
    for scale, offset in (4095, 0), (1e-9, 0), (100, -1000):
        assert_close((run(scale * noisy + offset) - offset) / scale, run(noisy), 1e-3)


def test_weights_of_format_one_give_their_stored_result():
    saved = ROOT / "tests/programs/saved"
    model = load_weights(Denoiser(nnx.Rngs(0)), saved / "denoiser-format-1.npz")
    with np.load(saved / "denoiser-format-1-result.npz") as record:
        assert_close(jax.jit(lambda x: model(x))(record["x"]), record["y"], 1e-5)


def test_a_killed_run_resumes_to_the_same_weights(folder, monkeypatch, capsys):
    def run(out):
        options = ["--model=perona-malik", "--steps=6", "--save-every=2", "--learning-rate=0.1"]
        train.main([str(folder), "--out", str(folder / out), *options])
        with np.load(folder / out / "perona-malik.npz") as weights:
            return dict(weights)

    def patches_until_killed(*arguments):
        if len(batches) == 3:
            raise KeyboardInterrupt
        return counted_patches(*arguments)

    def counted_patches(*arguments):
        batches.append(patches(*arguments))
        return batches[-1]

    unbroken, batches, patches = run("unbroken"), [], train.patches
    monkeypatch.setattr(train, "patches", patches_until_killed)
    with pytest.raises(KeyboardInterrupt):
        run("killed")
    monkeypatch.setattr(train, "patches", counted_patches)
    assert_close(run("killed"), unbroken, 0)
    assert len(batches) == 3 + 4

    evaluate.main([str(folder), "--models", "perona-malik", "--weights", str(folder / "killed")])
    assert float(capsys.readouterr().out.splitlines()[-1].split("|")[2]) > 23


@pytest.mark.parametrize("options", [[], ["--noise", "15"]], ids=["blind", "told"])
def test_a_twelve_bit_picture_is_denoised_in_tiles(options, tmp_path, monkeypatch, optimised):
    noisy = with_noise(CLEAN, 15 / 255, np.random.default_rng(0)).clip(0, 1)
    Image.fromarray(np.uint16(4095 * noisy)).save(tmp_path / "noisy.png")
    monkeypatch.setattr(denoise, "TILE", 48)
    monkeypatch.setattr(denoise, "HALO", 12)
    denoise.main([str(tmp_path / "noisy.png"), str(tmp_path / "result.png"), *options])
    result = np.asarray(Image.open(tmp_path / "result.png"))
    assert result.dtype == np.uint16
    assert psnr(result / 4095, CLEAN) > psnr(noisy, CLEAN) + 5


def test_faint_pages_on_a_large_offset_keep_their_gaps(tmp_path, optimised):
    noisy = with_noise(np.stack([CLEAN, CLEAN]), NOISE, np.random.default_rng(0)).astype(float)
    noisy[0, 5:20, 7], noisy[1, 50, 50] = np.nan, np.inf
    tifffile.imwrite(tmp_path / "noisy.tif", 1e9 + noisy)
    denoise.main([str(tmp_path / "noisy.tif"), str(tmp_path / "result.tif")])
    result, finite = tifffile.imread(tmp_path / "result.tif") - 1e9, np.isfinite(noisy)
    np.testing.assert_array_equal(result[~finite], noisy[~finite])
    assert psnr(np.where(finite, result, CLEAN), CLEAN) > 28


def test_the_input_is_never_overwritten(folder):
    (folder / "link.png").symlink_to(folder / "0.png")
    with pytest.raises(SystemExit, match="would be lost"):
        denoise.main([str(folder / "0.png"), str(folder / "link.png")])
