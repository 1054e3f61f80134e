import denoise
import evaluate
import jax
import numpy as np
import pytest
import train
from flax import nnx
from helpers import assert_close
from images import NOISE, mean_psnr, psnr, read_channels, with_noise
from model import WEIGHTS, load_trained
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


def test_the_trained_model_is_small_and_denoises():
    model = load_trained()
    assert sum(leaf.size for leaf in jax.tree.leaves(nnx.state(model))) <= 30_000
    assert (WEIGHTS / "diffusion.npz").stat().st_size < 200_000
    assert mean_psnr(jax.jit(lambda x: model(x)), [CLEAN], NOISE) > 28.5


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


def test_a_users_picture_is_denoised_in_tiles(tmp_path, monkeypatch):
    noisy = with_noise(CLEAN[:96, :96], 15 / 255, np.random.default_rng(0)).clip(0, 1)
    Image.fromarray(np.uint16(65535 * noisy)).save(tmp_path / "noisy.png")
    monkeypatch.setattr(denoise, "TILE", 48)
    denoise.main([str(tmp_path / "noisy.png"), str(tmp_path / "result.png"), "--noise", "15"])
    (result,) = read_channels(tmp_path / "result.png")
    assert psnr(result, CLEAN[:96, :96]) > psnr(noisy, CLEAN[:96, :96]) + 5
