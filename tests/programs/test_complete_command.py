"""The command that completes depth files. All tests but the last replace its model."""

import logging
import runpy
from pathlib import Path

import experiments_path  # noqa: F401
import imagecodecs
import numpy as np
import pytest
import tifffile
from helpers import ROOT, assert_close, run_python
from picture_files.metadata import NO_DATA, ORIENTATION
from PIL import Image, ImageOps
from scipy import ndimage
from skimage import data

from fedjax import pretrained

COMMAND = ROOT / "experiments/completion/complete.py"
PHOTOGRAPH = data.astronaut()[100:160:5, 200:280:5]
KNOWN = np.random.default_rng(0).random((12, 16)) < 0.2
RAMP = 10 + np.add.outer(7 * np.arange(12), 9 * np.arange(16))


def blurred_nearest(depth, known):
    nearest = ndimage.distance_transform_edt(~known, None, False, True)
    return ndimage.uniform_filter(np.float64(depth)[*nearest])


def expected(depth):
    return np.where(KNOWN, depth, blurred_nearest(depth, KNOWN))


def save(name, pixels, orientation=None, no_data=None):
    if name.endswith(".npy"):
        np.save(name, pixels)
    elif name.endswith(".tif"):
        tags = [(ORIENTATION, "H", 1, orientation)] * bool(orientation)
        tags += [(NO_DATA, "s", 0, no_data)] * bool(no_data)
        tifffile.imwrite(
            name, pixels, photometric="rgb" if pixels.shape[-1] == 3 else None, extratags=tags
        )
    elif pixels.ndim == 3 and pixels.dtype == np.uint16:
        Path(name).write_bytes(imagecodecs.png_encode(pixels))
    else:
        exif = Image.Exif()
        exif.update({ORIENTATION: orientation} if orientation else {})
        Image.fromarray(pixels).save(name, exif=exif, quality=100, subsampling=0)
    return name


def load(name):
    readers = {".npy": np.load, ".tif": tifffile.imread}
    if reader := readers.get(Path(name).suffix):
        return reader(name)
    with Image.open(name) as image:
        return np.asarray(image, np.uint16 if image.mode == "I" else None)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the command beside photo.png and depth.png, and returns its result."""

    def complete(depth, known, guide):
        assert (known.shape, known.dtype, guide.shape) == (depth.shape, bool, (*depth.shape, 3))
        run.known, run.guide = known, guide
        logging.getLogger("fedjax.pretrained").info("half done")
        return blurred_nearest(depth, known)

    def run(photograph="photo.png", depth="depth.png", result="result.npy", *options):
        main([photograph, depth, result, *options])
        return load(result)

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(COMMAND.parent)
    monkeypatch.setattr(pretrained, "complete_depth", complete)
    main = runpy.run_path(str(COMMAND))["main"]
    run.settings = main.__globals__
    save("photo.png", PHOTOGRAPH)
    save("depth.png", np.uint16(256 * RAMP * KNOWN))
    return run


@pytest.mark.parametrize(
    ("source", "target", "depth", "gap"),
    [
        ("png", "png", np.uint16(256 * RAMP), 0),
        ("png", "png", np.uint8(RAMP), 0),
        ("png", "tif", np.uint16(RAMP), 0),
        ("pgm", "pgm", np.uint16(256 * RAMP), 0),
        ("npy", "png", np.uint16(RAMP), 0),
        ("npy", "npy", np.int64(RAMP), 0),
        ("tif", "tif", np.float32(RAMP / 7), np.nan),
        ("tif", "npy", np.float32(RAMP / 7), -np.inf),
        ("pfm", "pfm", np.float32(RAMP / 7), np.inf),
        ("npy", "tif", np.float16(RAMP / 7), np.nan),
        ("npy", "npy", 1e9 + RAMP / 1e3, np.nan),
        ("npy", "npy", 1e-60 * RAMP, np.nan),
    ],
    ids=lambda value: str(getattr(value, "dtype", value)),
)
def test_the_result_keeps_the_unit_the_type_and_the_samples(
    run, source, target, depth, gap, capsys
):
    result = run("photo.png", save(f"in.{source}", np.where(KNOWN, depth, gap)), f"out.{target}")
    assert result.dtype == depth.dtype
    np.testing.assert_array_equal(result[KNOWN], depth[KNOWN])
    assert_close(result, expected(depth), 1e-3 * np.ptp(depth) if gap else 0.51)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("batch.npy", lambda x: x[None, :, :, None]),
        ("fortran.npy", lambda x: np.asfortranarray(x, ">u2")),
        ("page.tif", lambda x: x[None]),
        ("rgb.png", lambda x: np.dstack([x, x, x])),
        ("rgb.tif", lambda x: np.dstack([x, x, x])),
        ("alpha.png", lambda x: np.uint16(np.dstack([np.where(KNOWN, x, 7), 65535 * KNOWN]))),
    ],
)
@pytest.mark.parametrize("result", ["out.png", "out.tif"])
def test_other_layouts_of_a_depth_map_give_the_same_result(run, name, change, result):
    other = save(name, change(load("depth.png")))
    assert_close(run("photo.png", other, result).squeeze(), run(), 0)


@pytest.mark.parametrize(("dtype", "gap"), [("float32", "-3.4e38"), ("int16", "-32768")])
def test_a_no_data_tag_marks_the_gaps_and_makes_zero_a_depth(run, dtype, gap):
    depth = RAMP - RAMP[KNOWN][5]
    save("in.tif", np.where(KNOWN, depth, float(gap)).astype(dtype), no_data=gap)
    assert_close(run("photo.png", "in.tif", "out.tif"), expected(depth), 0.51)
    with tifffile.TiffFile("out.tif") as file:
        assert file.pages.first.tags.valueof(NO_DATA) == gap


def test_doubtful_markers_are_named_and_can_be_set(run, capsys):
    def known_in(depth, *options):
        run("photo.png", save("in.npy", np.float32(depth)), "out.npy", *options)
        return run.known, capsys.readouterr().err

    known, message = known_in(RAMP * KNOWN)
    assert (known == KNOWN).all()
    assert "Zeros count as unknown" in message

    mixed = np.where(RAMP > 200, np.nan, RAMP * KNOWN)
    known, message = known_in(mixed)
    assert (known == np.isfinite(mixed)).all()
    assert "--unknown=0.0" in message
    assert (known_in(mixed, "--unknown=0")[0] == (mixed > 0)).all()

    marked = np.where(KNOWN, RAMP, -0.1)
    assert "--unknown=-0.1." in known_in(marked)[1]
    assert (known_in(marked, "--unknown=-0.1")[0] == KNOWN).all()


@pytest.mark.parametrize("marker", [65535, 2047])
def test_a_second_marker_is_pointed_out_and_both_can_be_named(run, marker, capsys):
    depth = np.uint16(400 + 3 * RAMP)
    name = save("kinect.png", np.where(KNOWN, depth, np.uint16(marker * (RAMP > 200))))
    run("photo.png", name)
    assert f"pass --unknown=0 --unknown={marker}." in capsys.readouterr().err
    run("photo.png", name, "out.png", f"--unknown={marker}")
    assert f"pass --unknown={marker} --unknown=0." in capsys.readouterr().err
    result = run("photo.png", name, "out.png", "--unknown=0", f"--unknown={marker}")
    assert_close(result, expected(depth), 0.51)
    assert not capsys.readouterr().err


def test_no_result_reads_as_either_of_two_adjacent_markers(run):
    depth = np.zeros((12, 16), np.int8)
    depth[:, 0], depth[:, -1] = -1, 2  # The stand-in gives 0 in one column, and 1 in the next.
    result = run("photo.png", save("in.npy", depth), "out.npy", "--unknown=0", "--unknown=1")
    assert set(result.flat) == {-1, 2}


@pytest.mark.parametrize(
    ("header", "stored", "suffix"),
    [(b"P5\n16 12\n4095\n", ">u2", "pgm"), (b"Pf\n16 12\n-0.001\n", "<f4", "pfm")],
)
def test_a_netpbm_map_keeps_its_values_and_its_unit(run, header, stored, suffix):
    rows = slice(None, None, -1 if suffix == "pfm" else 1)
    Path(f"in.{suffix}").write_bytes(header + (RAMP * KNOWN)[rows].astype(stored).tobytes())
    run("photo.png", f"in.{suffix}", f"out.{suffix}")
    written = Path(f"out.{suffix}").read_bytes()
    assert written.startswith(header)
    assert_close(np.frombuffer(written[len(header) :], stored), expected(RAMP)[rows].ravel(), 0.51)


@pytest.mark.parametrize(
    ("dtype", "gap", "tag"),
    [
        ("int16", -9999, "-9999"),
        ("int16", -300, "-300"),
        ("int16", -32768, None),
        ("uint16", 65535, "65535"),
        ("float32", -3.4e38, None),
    ],
)
def test_missing_pixels_do_not_count_for_the_range_of_the_guide(run, dtype, gap, tag):
    photograph = PHOTOGRAPH.astype(dtype)
    photograph[:4] = gap
    run(save("photo.tif", photograph, no_data=tag))
    assert_close(run.guide[4:], PHOTOGRAPH[4:] / 255, 1e-6)


@pytest.mark.parametrize("dtype", ["int8", "float32"])
def test_no_result_reads_as_unknown(run, dtype):
    depth = np.zeros((12, 16), dtype)
    depth[:, 0], depth[:, -1] = -1, 2  # The stand-in gives 0 in one column.
    result = run("photo.png", save("in.npy", depth))
    assert result.all()
    assert np.abs(result[:, 7]).max() <= 1


def test_one_sample_fills_the_map_and_a_full_map_is_kept(run, capsys):
    assert (run("photo.png", save("one.png", np.uint8(RAMP * (RAMP == 10)))) == 10).all()
    assert_close(run("photo.png", save("full.png", np.uint8(RAMP))), RAMP, 0)
    assert "no unknown pixel" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "pixels"),
    [
        ("grey.png", PHOTOGRAPH[..., 1]),
        ("grey16.png", 257 * np.uint16(PHOTOGRAPH[..., 1])),
        ("rgba.png", np.dstack([PHOTOGRAPH, np.uint8(RAMP)])),
        ("rgb16.png", 257 * np.uint16(PHOTOGRAPH)),
        ("photo.jpg", PHOTOGRAPH),
        ("float.tif", np.float32(PHOTOGRAPH / 255)),
        ("photo.npy", PHOTOGRAPH),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_any_photograph_becomes_rgb_in_the_unit_range(run, name, pixels):
    run(save(name, pixels))
    colours = PHOTOGRAPH[..., [1, 1, 1]] if pixels.ndim == 2 else PHOTOGRAPH
    assert_close(run.guide, colours / 255, 0.02 if name.endswith("jpg") else 1e-6)


@pytest.mark.parametrize("orientation", range(2, 9))
def test_exif_orientation(run, orientation):
    def shown(name):
        with Image.open(name) as image:
            return np.asarray(ImageOps.exif_transpose(image))

    photograph = save("turned.png", PHOTOGRAPH, orientation)
    tagged = save("tagged.png", load("depth.png"), orientation)
    upright = save("upright.png", shown(tagged))
    cases = {"stored": ("depth.png", PHOTOGRAPH), "shown": (upright, shown(photograph))}
    for name, (depth, guide) in cases.items():
        if orientation < 5:  # The sizes do not tell which is meant.
            with pytest.raises(SystemExit, match="--orientation shown"):
                run(photograph, depth)
        run(photograph, depth, "out.png", *[f"--orientation={name}"] * (orientation < 5))
        assert_close(run.guide, guide / 255, 1e-6)

    for photo in photograph, save("plain.png", shown(photograph)):
        run(photo, tagged, "out.png", *["--orientation=shown"] * (photo != photograph))
        assert_close(run.guide, PHOTOGRAPH / 255, 1e-6)
        assert_close(shown("out.png") * (load(upright) > 0), load(upright), 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("small.png depth.png out.png", "small.png has 15×12 pixels, but depth.png has 16×12"),
        ("photo.png zeros.png out.png", "no known pixel"),
        ("photo.png nan.npy out.npy", "no known pixel"),
        ("depth.png photo.png out.png", "3 channels.*photograph first"),
        ("depth.png grey.png out.png", "more gaps.*photograph first"),
        ("holed.npy grey.png out.png", "more gaps.*photograph first"),
        ("depth.png grey.jpg out.png", "keeps depth exactly.*photograph first"),
        ("absent.png depth.png out.png", "absent.png does not exist"),
        ("photo.png absent.npy out.png", "absent.npy does not exist"),
        ("photo.png . out.png", "not a file"),
        ("photo.png text.png out.png", "Cannot read text.png"),
        ("photo.png text.npy out.png", "Cannot read text.npy"),
        ("photo.png points.npy out.npy", r"shape \(2, 12, 16\)"),
        ("photo.png pages.tif out.tif", "2 pictures"),
        ("photo.png mask.png out.png", "a mask"),
        ("photo.png scaled.pfm out.tif", "scale of 0.001.*.pfm"),
        ("photo.png extreme.npy out.npy", r"sample -3.4e\+38.*--unknown=0.0 --unknown=-3.4e\+38"),
        ("photo.png depth.exr out.png", "EXR files are not supported.*PNG, TIFF"),
        (f"photo.png depth.png {'x' * 300}.png", "Cannot write.*too long"),
        (f"photo.png {'x' * 300}.png out.png", "does not exist"),
        ("photo.png depth.png missing/../depth.png", "would be lost"),
        ("photo.png depth.png missing/deeper/../../photo.png", "would be lost"),
        ("photo.png holed.npy out.png", "cannot hold float64.*.tif, .tiff, .npy"),
        ("photo.png depth.png out.jpg", "cannot hold uint16"),
        ("photo.png depth.png out", "cannot hold uint16"),
        ("photo.png depth.png depth.png", "would be lost"),
        ("photo.png depth.png photo.png", "would be lost"),
        ("photo.png depth.png photo.png/out.npy", "Cannot write"),
    ],
    ids=lambda text: text[:40],
)
def test_an_error_is_one_line_and_writes_nothing(run, arguments, message, tmp_path):
    files = {
        "small.png": PHOTOGRAPH[:, 1:],
        "grey.png": PHOTOGRAPH[..., 1],
        "grey.jpg": PHOTOGRAPH[..., 1],
        "zeros.png": np.uint16(0 * RAMP),
        "mask.png": KNOWN,
        "nan.npy": np.nan * RAMP,
        "holed.npy": np.where(KNOWN, np.nan, RAMP),
        "extreme.npy": np.float32(np.where(RAMP == 10, -3.4e38, RAMP * KNOWN)),
        "points.npy": np.stack([RAMP, RAMP]),
        "pages.tif": np.uint8([RAMP, RAMP]),
    }
    for name, pixels in files.items():
        save(name, pixels)
    for name in "text.png", "text.npy":
        Path(name).write_text("1 2 3 4 5 6 7 8")
    Path("scaled.pfm").write_bytes(b"Pf\n16 12\n-0.001\n" + (RAMP * KNOWN).astype("<f4").tobytes())
    Path("depth.exr").write_bytes(b"v/1\x01" + bytes(99))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(SystemExit, match=message) as error:
        run(*arguments.split())
    assert "\n" not in str(error.value)
    assert not hasattr(run, "known")  # The model has not run.
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_long_work_shows_its_progress(run, capsys):
    run.settings["QUIET_SECONDS"] = 0
    run()
    assert capsys.readouterr().err == "half done\n"


def test_too_large_a_file_is_refused_by_its_header(run):
    Path("large.pgm").write_bytes(b"P5 6000 5000 255 ")
    with pytest.raises(SystemExit, match="6000×5000 pixels, and the limit is 25 million"):
        run("large.pgm")


def test_the_trained_model_completes_a_real_scene(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.chdir(tmp_path)
    photograph, _, truth = (x[120:240:2, 400:528:2] for x in data.stereo_motorcycle())
    measured = np.isfinite(truth)
    truth = np.round(256 * np.where(measured, truth, 0))
    known = measured & (np.random.default_rng(0).random(truth.shape) < 0.03)
    names = save("photo.jpg", photograph), save("depth.png", np.uint16(truth * known)), "out.png"
    run_python(COMMAND, *names, cwd=tmp_path, XDG_CACHE_HOME=str(tmp_path))
    assert any((tmp_path / "fedjax").iterdir())

    result = load("out.png")
    assert result.dtype == np.uint16
    assert result.all()
    np.testing.assert_array_equal(result[known], truth[known])
    errors = [np.std((x - truth)[measured]) for x in (result, blurred_nearest(truth, known))]
    assert errors[0] < 0.9 * errors[1]
