import denoise
import evaluate
import jax
import jax.numpy as jnp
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

from fedjax import pretrained
from fedjax.pretrained import _denoise

CLEAN = np.float32(data.camera()[100:197, 200:299] / 255)
NOISY = with_noise(CLEAN, NOISE, np.random.default_rng(0))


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
    run = pretrained.denoise
    for noise, least in (5, 37), (25, 28.5), (55, 24):
        assert mean_psnr(lambda x: run(x[0, ..., 0])[None, ..., None], [CLEAN], noise / 255) > least
    for scale, offset in (4095, 0), (1e-9, 0), (100, -1000):
        assert_close((run(scale * NOISY + offset) - offset) / scale, run(NOISY), 1e-3)


def test_the_experiments_path_finds_the_packaged_weights(monkeypatch, tmp_path):
    monkeypatch.chdir(ROOT)
    assert not (WEIGHTS / "diffusion.npz").exists()
    model = load_weights(Denoiser(nnx.Rngs(0)), "experiments/denoising/weights/diffusion.npz")
    with np.load("src/fedjax/pretrained/weights/denoiser.npz") as packaged:
        np.testing.assert_array_equal(model.first.kernel[...], packaged["first/kernel"])
    assert evaluate.denoiser("diffusion", WEIGHTS.relative_to(ROOT))[1] == 53_900
    with pytest.raises(SystemExit, match="does not exist"):
        evaluate.denoiser("diffusion", tmp_path)


def test_each_channel_is_denoised_with_its_own_noise_in_tiles(monkeypatch, optimised):
    monkeypatch.setattr(_denoise, "LONGEST", 80)
    monkeypatch.setattr(_denoise, "HALO", 24)
    image = np.dstack([NOISY, 2 * NOISY, NOISY, NOISY])
    result = jax.jit(pretrained.denoise)(image, np.array([1, 2, 0, -1]) * NOISE)
    whole = pretrained.denoise(NOISY)
    assert np.std(result[..., 0] - whole) < 0.005 < 0.1 * np.std(NOISY - whole)
    assert_close(result[..., 1], 2 * result[..., 0], 1e-4)
    np.testing.assert_array_equal(result[..., 2], image[..., 2])
    assert np.isnan(result[..., 3]).all()


def test_it_serves_as_a_prior_under_jit_vmap_and_grad(full_precision):
    rng = np.random.default_rng(0)
    image, weights, direction = NOISY[:11, :14], *np.float32(rng.normal(size=(2, 11, 14)))

    def loss(x, noise):
        return jnp.vdot(weights, pretrained.denoise(x, noise))

    step = 1e-4  # A longer step crosses the kinks of too many ReLUs.
    images = np.stack([image, image + step * direction, image - step * direction, 0 * image])
    run = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    values, gradients = run(images, np.array([NOISE, NOISE, NOISE, 0]))
    difference = float(values[1] - values[2]) / (2 * step)
    assert np.vdot(gradients[0], direction) == pytest.approx(difference, rel=0.01)
    np.testing.assert_array_equal(gradients[3], weights)


def test_a_tiny_image_keeps_its_shape_and_type():
    result = pretrained.denoise(np.float16([[[0.25], [0.5]]]), 0.1)
    assert (result.shape, result.dtype) == ((1, 2, 1), np.float16)
    assert np.isfinite(result).all()


def test_bad_input_gets_a_clear_error():
    for arguments, message in [
        ((np.uint8(255 * CLEAN),), "image / 255"),
        ((NOISY[0],), "must have shape"),
        ((NOISY[None],), "use jax.vmap"),
        ((NOISY[:0],), "must have shape"),
        ((np.where(CLEAN > 0.5, np.nan, NOISY),), "holds NaN"),
        ((NOISY, -0.1), "not negative"),
        ((NOISY, np.inf), "finite"),
        ((NOISY, "auto"), "real number"),
        ((NOISY, [0.1, 0.1]), "one for each channel"),
        ((NOISY, 25), "divide it by 255"),
    ]:
        with pytest.raises((TypeError, ValueError, UserWarning), match=message):
            pretrained.denoise(*arguments)


def test_weights_of_format_one_give_their_stored_result(full_precision):
    saved = ROOT / "tests/programs/saved"
    model = load_weights(Denoiser(nnx.Rngs(0)), saved / "denoiser-format-1.npz")
    start = WEIGHTS / "diffusion-format-1.npz"  # Retraining starts from these.
    assert start.read_bytes() == (saved / "denoiser-format-1.npz").read_bytes()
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
