import json
import runpy

import jax
import numpy as np
import pytest
from helpers import ROOT
from huggingface_hub.errors import LocalEntryNotFoundError
from PIL import Image
from safetensors.numpy import save_file

pytestmark = pytest.mark.slow
FOLDER = ROOT / "experiments/segmentation"
WIDTH, PATCH = 12, 8
COLOURS = np.array([[40, 90, 230], [200, 60, 40], [30, 160, 50]])


@pytest.fixture
def experiment(monkeypatch):
    """Reads one of the experiment's files, whose imports find the others."""
    monkeypatch.syspath_prepend(FOLDER)
    with jax.numpy_rank_promotion("allow"):  # As when it runs as a program.
        yield lambda name: runpy.run_path(str(FOLDER / f"{name}.py"))


def write_backbone(folder):
    """A DINOv2 of one block with random weights, in the published format."""
    rng, block = np.random.default_rng(0), "encoder.layer.0"
    shapes = {
        "embeddings.cls_token": (1, 1, WIDTH),
        "embeddings.position_embeddings": (1, 10, WIDTH),
        "embeddings.patch_embeddings.projection.weight": (WIDTH, 3, PATCH, PATCH),
        "embeddings.patch_embeddings.projection.bias": (WIDTH,),
        **{f"{block}.layer_scale{i}.lambda1": (WIDTH,) for i in (1, 2)},
    }
    attention = [f"attention.attention.{part}" for part in ("query", "key", "value")]
    for name in (*attention, "attention.output.dense", "mlp.fc1", "mlp.fc2"):
        shapes |= {f"{block}.{name}.weight": (WIDTH, WIDTH), f"{block}.{name}.bias": (WIDTH,)}
    arrays = {name: 0.1 * rng.standard_normal(shape, np.float32) for name, shape in shapes.items()}
    for name in (f"{block}.norm1", f"{block}.norm2", "layernorm"):
        arrays |= {f"{name}.weight": np.ones(WIDTH, "f4"), f"{name}.bias": np.zeros(WIDTH, "f4")}
    config = {"model_type": "dinov2", "patch_size": PATCH, "layer_norm_eps": 1e-6}
    config |= {"num_hidden_layers": 1, "num_attention_heads": 2}
    folder.mkdir()
    save_file(arrays, folder / "model.safetensors")
    (folder / "config.json").write_text(json.dumps(config))


def scene(rng):
    """Three plain regions whose borders do not follow the patches, and a void row."""
    labels = np.zeros((24, 32), np.uint8)
    y, x = 2 * rng.integers(3, 9, size=2)
    labels[y:], labels[y - 4 :, x : x + 10] = 1, 2
    image = (COLOURS[labels] + rng.integers(3, size=(24, 32, 3))).astype(np.uint8)
    labels[0] = 11
    return image, labels


def write_frames(folder, split, count):
    rng = np.random.default_rng(list(split.encode()))
    for index in range(count):
        for name, array in zip((split, f"{split}annot"), scene(rng), strict=True):
            (folder / name).mkdir(exist_ok=True)
            Image.fromarray(array).save(folder / name / f"{index}.png")


def test_a_trained_layer_beats_bilinear_enlargement(experiment, tmp_path, monkeypatch):
    def run(program, *arguments):
        monkeypatch.setattr("sys.argv", [program, *map(str, arguments)])
        experiment(program)["main"]()

    write_backbone(tmp_path / "backbone")
    for split, count in {"train": 8, "val": 1, "test": 4}.items():
        write_frames(tmp_path, split, count)
    common = tmp_path, "--backbone", tmp_path / "backbone", "--cache", tmp_path / "cache"
    weights, scores = tmp_path / "weights", tmp_path / "scores.json"
    short = "--methods", "bilinear", "diffusion", "--seeds", 0, "--updates", 30
    run("train", *common, "--output", weights, "--probe-updates", 150, *short)
    run("evaluate", *common, "--weights", weights, "--json", scores)
    scores = json.loads(scores.read_text())
    assert 50 < scores["bilinear"] < scores["diffusion"] - 3 < 97


def test_the_committed_refiners_move_an_outline_to_the_edge_in_the_image(experiment):
    sky, building = 0, 1
    image = np.full((47, 63, 3), 70, np.uint8)
    image[:24] = 235
    logits = np.zeros((12, 16, 11), np.float32)
    ramp = np.clip(0.5 * (7 - np.arange(12) - 0.5), -3, 3)[:, None]  # It is 0 four pixels too low.
    logits[..., sky], logits[..., building] = 6 + ramp, 6 - ramp
    truth = np.where(image[..., 0] > 128, sky, building)
    errors = {}
    for name, seeds, _ in experiment("evaluate")["methods"](FOLDER / "weights"):
        assert len(seeds) == (1 if name == "densecrf" else 3)
        errors[name] = np.mean(np.argmax(seeds[0](logits, image), -1) != truth)
    assert errors.keys() >= {"bilinear", "pamr", "diffusion", "cnn", "cnn+diffusion"}
    assert max(errors["diffusion"], errors["cnn+diffusion"]) < errors["bilinear"] / 2


def test_the_crf_works_on_the_refiners_cells_with_half_its_reach(experiment, monkeypatch):
    def field(settings, logits, image):
        calls.append((settings.reach, settings.smooth_reach, logits.shape, image))
        return np.exp(logits)

    crf, refiners, calls = experiment("dense_crf"), experiment("refiners"), []
    monkeypatch.setattr(crf["DenseCrf"], "__call__", field)
    logits = np.random.default_rng(0).random((3, 4, 11), np.float32)
    inputs = refiners["Calibration"](), logits, np.full((23, 32, 3), 77, np.uint8)
    result = crf["refined_by_crf"](*inputs)
    np.testing.assert_allclose(result, refiners["refined"](*inputs), atol=1e-6)
    ((*sizes, image),) = calls
    assert sizes == [5, 1.5, (12, 16, 11)]
    np.testing.assert_array_equal(image, np.full((12, 16, 3), 77, np.uint8), strict=True)


def test_a_backbone_that_cannot_be_had_is_one_line(experiment, monkeypatch, tmp_path):
    def offline(name, filename, revision):
        revisions.append(revision)
        raise LocalEntryNotFoundError("No connection.\nTry again.")

    revisions = []
    monkeypatch.setattr("huggingface_hub.hf_hub_download", offline)
    network = experiment("dinov2")["Dinov2"]
    for arguments in (), ("another/model",), (str(tmp_path),):
        with pytest.raises(SystemExit, match=r"\A.* in --backbone\.\Z"):
            network(*arguments)
    assert (len(revisions[0]), revisions[1]) == (40, None)


def test_mean_iou_leaves_out_void_pixels_and_absent_classes(experiment):
    labels, found = np.array([0, 0, 0, 10, 11]), np.array([0, 0, 10, 10, 5])
    assert experiment("overlap")["mean_iou"](found, labels) == pytest.approx(50 * (2 / 3 + 1 / 2))


def test_enlarging_is_bilinear(experiment):
    x = np.random.default_rng(0).random((3, 4, 2), np.float32)
    expected = jax.image.resize(x, (10, 9, 2), "bilinear")
    np.testing.assert_allclose(
        experiment("resampling")["enlarged"](x, (10, 9)), expected, atol=1e-6
    )


def test_coloured_labels_are_refused(experiment, tmp_path):
    write_frames(tmp_path, "test", 1)
    Image.new("RGB", (32, 24)).save(tmp_path / "testannot/0.png")
    with pytest.raises(SystemExit, match="not the coloured ones"):
        experiment("camvid")["read_frames"](tmp_path, "test")
