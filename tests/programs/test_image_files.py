"""Files as cameras, microscopes and scanners save them come back as they were."""

import experiments_path  # noqa: F401
import imagecodecs
import numpy as np
import picture_files
import pytest
import tifffile
from helpers import ROOT, assert_close, run_python
from numpy.testing import assert_array_equal
from PIL import Image, ImageSequence


def pixels(*shape, dtype=np.uint8, low=0, high=256):
    return np.random.default_rng(0).uniform(low, high, shape).astype(dtype)


def copy(source, result, function=np.copy):
    pages = picture_files.fitted(picture_files.read(source), result)
    picture_files.write([page.filtered(function) for page in pages], result)


TWELVE = {"dtype": np.uint16, "high": 4096}
STACK = {"axes": "ZCYX", "spacing": 2.5, "unit": "um"}
TIFFS = {
    "12 bits in 16, LZW": (pixels(9, 7, **TWELVE), {"compression": "lzw"}),
    "12 bits packed": (pixels(9, 8, **TWELVE), {"bitspersample": 12}),
    "signed, big-endian": (pixels(9, 7, dtype=np.int16, low=-1000), {"byteorder": ">"}),
    "32 bits": (pixels(9, 7, dtype=np.uint32, high=2**32), {"bigtiff": True}),
    "float with NaN": (np.where(np.eye(9, 7), np.nan, pixels(9, 7, dtype="f4")), {}),
    "axes of length one": (pixels(1, 9, 7, 1), {}),
    "plain pages": (pixels(5, 9, 7), {"metadata": None}),
    "half": (pixels(9, 7, dtype="f2"), {}),
    "three grey pages": (pixels(3, 9, 7), {"photometric": "minisblack"}),
    "pages three wide": (pixels(5, 9, 3), {"photometric": "minisblack"}),
    "planar RGB": (pixels(3, 9, 7, **TWELVE), {"photometric": "rgb", "planarconfig": "separate"}),
    "RGBA, tiled": (pixels(32, 32, 4), {"photometric": "rgb", "tile": (16, 16)}),
    "five bands": (pixels(9, 7, 5), {"photometric": "minisblack", "planarconfig": "contig"}),
    "JPEG": (pixels(16, 16, 3), {"compression": "jpeg"}),
    "CMYK": (pixels(9, 7, 4), {"photometric": "separated"}),
    "white is zero": (pixels(9, 7), {"photometric": "miniswhite", "resolution": (300, 600)}),
    "one bit": (pixels(9, 7) > 99, {}),
    "ImageJ": (pixels(3, 2, 9, 7, **TWELVE), {"imagej": True, "metadata": STACK}),
    "ImageJ, one directory": (pixels(5, 9, 7), {"imagej": True, "truncate": True}),
    "OME": (pixels(3, 2, 9, 7, **TWELVE), {"ome": True, "metadata": {"axes": "TCYX"}}),
}


@pytest.mark.parametrize(("array", "options"), TIFFS.values(), ids=TIFFS)
def test_a_tiff_comes_back(array, options, tmp_path):
    def facts(path):
        with tifffile.TiffFile(path) as file:
            page, series = file.pages[0], file.series[0]
            tags = series.axes, page.resolution, page.extrasamples, file.imagej_metadata
            return file.asarray(), (series.dtype, page.photometric in (0, 5), *tags)

    tifffile.imwrite(tmp_path / "a.tif", array, **options)
    copy(tmp_path / "a.tif", tmp_path / "b.tif")
    before, after = facts(tmp_path / "a.tif"), facts(tmp_path / "b.tif")
    assert_array_equal(after[0], before[0], strict=True)
    assert after[1] == before[1]


def test_pages_of_different_kinds_keep_their_order(tmp_path):
    arrays = [pixels(9, 7), pixels(5, 6, 3, **TWELVE), 255 - pixels(9, 7)]
    for array in arrays:
        tifffile.imwrite(tmp_path / "a.tif", array, append=True, metadata=None)
    copy(tmp_path / "a.tif", tmp_path / "b.tif")
    for index, array in enumerate(arrays):
        assert_array_equal(tifffile.imread(tmp_path / "b.tif", key=index), array, strict=True)


@pytest.mark.parametrize("samples", [1, 2, 3, 4])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_a_png_keeps_its_depth_and_alpha_by_way_of_tiff(samples, dtype, tmp_path):
    array = pixels(9, 7, samples, dtype=dtype, high=np.iinfo(dtype).max)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(array))
    copy(tmp_path / "a.png", tmp_path / "b.tif", np.flipud)
    copy(tmp_path / "b.tif", tmp_path / "c.PNG")
    colours = 3 if samples > 2 else 1
    array[..., :colours] = array[::-1, :, :colours]
    result = imagecodecs.png_decode((tmp_path / "c.PNG").read_bytes())
    assert_array_equal(np.atleast_3d(result), array, strict=True)


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif", ".webp"])
def test_a_photograph_stays_upright(suffix, tmp_path):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(pixels(9, 7, 3)).save(tmp_path / "a.jpg", exif=exif)
    copy(tmp_path / "a.jpg", tmp_path / f"b{suffix}")
    with Image.open(tmp_path / f"b{suffix}") as image:
        assert image.getexif()[274] == 6


def test_an_animation_keeps_its_frames(tmp_path):
    first, *others = map(Image.fromarray, pixels(3, 9, 7))
    first.save(tmp_path / "a.png", save_all=True, append_images=others, duration=70)
    copy(tmp_path / "a.png", tmp_path / "b.png")
    with Image.open(tmp_path / "b.png") as image:
        assert_array_equal([np.array(f) for f in ImageSequence.Iterator(image)], pixels(3, 9, 7))


def test_a_result_stays_within_the_files_range(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", array := pixels(9, 7, **TWELVE))
    copy(tmp_path / "a.tif", tmp_path / "b.tif", lambda plane: 9 * plane - 9000)
    result = tifffile.imread(tmp_path / "b.tif")
    assert (result.min(), result.max()) == (array.min(), array.max())


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "P", "I;16", "CMYK", "F"])
def test_any_picture_can_be_had_in_the_unit_range(mode, tmp_path):
    ramp, path = np.tile(np.arange(256, dtype=np.uint8), (3, 1)), tmp_path / "a.png"
    path = path.with_suffix(".tif") if mode in ("CMYK", "F") else path
    Image.fromarray(ramp * np.uint16(257) if mode == "I;16" else ramp).convert(mode).save(path)
    channels = 3 if mode in ("RGB", "RGBA", "P", "CMYK") else 1
    assert_close(
        picture_files.read(path)[0].in_unit_range(), np.dstack([ramp / 255] * channels), 1e-6
    )


@pytest.mark.parametrize(
    ("name", "result", "cause"),
    [
        ("three grey pages", "b.jpg", "pages"),
        ("ImageJ", "b.png", "pages"),
        ("five bands", "b.png", "5 channels"),
        ("float with NaN", "b.png", "NaN"),
        ("signed, big-endian", "b.png", "signed"),
        ("half", "b.txt", "suffix"),
    ],
)
def test_what_a_format_cannot_hold_is_refused(name, result, cause, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", TIFFS[name][0], **TIFFS[name][1])
    with pytest.raises(SystemExit, match=cause):
        copy(tmp_path / "a.tif", tmp_path / result)
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


@pytest.mark.parametrize(
    ("name", "cause"), [("RGBA, tiled", "alpha"), ("12 bits packed", "uint16")]
)
def test_what_a_format_loses_is_named(name, cause, tmp_path, capsys):
    tifffile.imwrite(tmp_path / "a.tif", TIFFS[name][0], **TIFFS[name][1])
    copy(tmp_path / "a.tif", tmp_path / "b.jpg")
    assert cause in capsys.readouterr().err
    with Image.open(tmp_path / "b.jpg") as image:
        assert 100 < np.mean(image) < 155


@pytest.mark.parametrize("content", [b"", b"words", b"II*\0\x08\0\0\0", b"\x89PNG\r\n\x1a\n"])
def test_a_broken_file_is_named(content, tmp_path):
    (tmp_path / "a.png").write_bytes(content)
    with pytest.raises(SystemExit, match="Cannot read"):
        picture_files.read(tmp_path / "a.png")


@pytest.mark.parametrize(
    ("dtype", "high", "extremes"),
    [
        ("f4", 1, [-3.4e38]),
        ("f4", 1, [9.97e36] * 600),  # NetCDF's marker, in most of the picture.
        ("f4", 255, [-9999, 1e20]),
        ("f4", 1, 1e30 * np.arange(1, 30)),
        ("f8", 1, [-1.7e308, 1.7e308]),
        ("i4", 4096, [-(2**31)]),
        ("u2", 4096, [65535]),
    ],
)
def test_extreme_pixels_are_kept_apart_from_the_rest(dtype, high, extremes, tmp_path, capsys):
    array, count = pixels(30, 30, dtype=dtype, high=high), len(extremes)
    array.flat[:count] = extremes
    tifffile.imwrite(tmp_path / "a.tif", array)
    copy(tmp_path / "a.tif", tmp_path / "b.tif", lambda x: np.full_like(x, np.nanmean(x)))
    result = tifffile.imread(tmp_path / "b.tif").ravel()
    assert_array_equal(result[:count], array.flat[:count])
    assert_close(result[count:], np.full(900 - count, array.flat[count:].mean()), 1e-3 * high)
    assert f"({count} in all)" in capsys.readouterr().err
    assert picture_files.read(tmp_path / "a.tif")[0].white == pytest.approx(high, abs=1)


def test_a_bright_object_on_a_quiet_background_is_not_extreme():
    array = pixels(30, 30, 1, dtype="f4", high=1e-3)
    array[:5, :5] += 1
    assert (picture_files.Page.plain(array).filtered(np.flipud).pixels == array[::-1]).all()


def test_floats_far_from_zero_are_not_all_white():
    kelvins = np.linspace(280, 310, 12).reshape(3, 4, 1)
    assert_close(picture_files.Page.plain(kelvins).in_unit_range(), (kelvins - 280) / 30, 1e-9)


NETPBM = {
    "12 bits": ("pgm", b"P5\n7 9\n4095\n", pixels(9, 7, 1, dtype=">u2", high=4096)),
    "4 bits": ("pgm", b"P5\n7 9\n15\n", pixels(9, 7, 1, high=16)),
    "8-bit colour": ("ppm", b"P6\n7 9\n255\n", pixels(9, 7, 3)),
    "16-bit colour": ("ppm", b"P6\n7 9\n65535\n", pixels(9, 7, 3, dtype=">u2", high=65536)),
    "scaled": ("pfm", b"Pf\n7 9\n-0.25\n", pixels(9, 7, 1, dtype="<f4")),
    "float colour": ("pfm", b"PF\n7 9\n-1.0\n", pixels(9, 7, 3, dtype="<f4", low=-9)),
}


@pytest.mark.parametrize(("suffix", "header", "array"), NETPBM.values(), ids=NETPBM)
def test_a_netpbm_file_comes_back_byte_for_byte(suffix, header, array, tmp_path, capsys):
    source, result = tmp_path / f"a.{suffix}", tmp_path / f"b.{suffix}"
    source.write_bytes(header + array.tobytes())
    assert_array_equal(picture_files.read(source)[0].pixels, array[:: -1 if suffix == "pfm" else 1])
    copy(source, result)
    assert result.read_bytes() == source.read_bytes()
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    "content",
    [
        b"P2\n# 8 8\n2 1 # wide\n1000\n10 # first\n1000\n",
        b"P5 2 1 1000 \x00\x0a\x03\xe8",
        b"P5\r\n2 1\r\n1000\r\n\x00\x0a\x03\xe8",
        b"Pf\n2 1\n1\n" + np.array([10, 1000], ">f4").tobytes(),
    ],
)
def test_other_spellings_of_netpbm_give_the_same_values(content, tmp_path):
    (tmp_path / "a.pnm").write_bytes(content)
    copy(tmp_path / "a.pnm", tmp_path / "b.tif")
    assert tifffile.imread(tmp_path / "b.tif").tolist() == [[10, 1000]]


def test_an_unusual_maximum_is_white_and_its_loss_is_named(tmp_path, capsys):
    (tmp_path / "a.pgm").write_bytes(b"P2 2 1 1000 10 500")
    assert picture_files.read(tmp_path / "a.pgm")[0].in_unit_range().tolist() == [[[0.01], [0.5]]]
    copy(tmp_path / "a.pgm", tmp_path / "b.png")
    assert "maximum of 1000" in capsys.readouterr().err


@pytest.mark.parametrize("dtype", ["u1", "i2", "f4"])
def test_a_pfm_result_holds_the_values_as_floats(dtype, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", array := pixels(9, 7, dtype=dtype))
    copy(tmp_path / "a.tif", tmp_path / "b.pfm")
    with Image.open(tmp_path / "b.pfm") as image:
        assert_array_equal(np.asarray(image), np.float32(array), strict=True)


@pytest.mark.parametrize("suffix", ["jp2", "avif"])
def test_other_deep_formats_are_not_cut_to_eight_bits(suffix, tmp_path):
    array, path = pixels(16, 16, 3, **TWELVE), tmp_path / f"a.{suffix}"
    imagecodecs.imwrite(path, array, bitspersample=12, level=100 if suffix == "avif" else 0)
    assert_array_equal(picture_files.read(path)[0].pixels, array, strict=True)


@pytest.mark.parametrize("options", [{"metadata": None}, {}], ids=["as GDAL", "as tifffile"])
def test_overviews_are_skipped(options, tmp_path):
    array = pixels(32, 48, **TWELVE)
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for step in 1, 2, 5:
            file.write(array[::step, ::step], subfiletype=int(step > 1), tile=(16, 16), **options)
    copy(tmp_path / "a.tif", tmp_path / "b.png")
    assert_array_equal(imagecodecs.imread(tmp_path / "b.png"), array, strict=True)


def test_a_mask_page_is_refused(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(pixels(9, 7), metadata=None)
        file.write(pixels(9, 7) > 9, subfiletype=4, photometric="mask", metadata=None)
    with pytest.raises(SystemExit, match=r"masks its pixels.*no-data"):
        picture_files.read(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("name", "content", "result", "cause"),
    [
        ("a.exr", b"v/1\x01" + bytes(99), "b.tif", "EXR files are not supported.*PNG, TIFF"),
        ("a.jpg", b"words", "b.tif", "damaged.*PNG, TIFF"),
        ("a.pgm", b"P5 2 2 255 abc", "b.tif", "3 of its 4 values"),
        ("a.pgm", b"P5 1 1 15 a", "b.tif", "outside 0 to 15"),
        ("a.pgm", b"P5 1 1 255 aP5 1 1 255 b", "b.tif", "several pictures"),
        ("a.pfm", b"Pf 1 1 0 abcd", "b.tif", "not valid"),
        ("a.pfm", b"Pf 1 1 -0.5 abcd", "b.tif", "scale of 0.5"),
        ("a.sgi", b"\x01\xda\0\2\0\2\0\1\0\1\0\1" + bytes(502), "b.tif", "would change"),
        ("a.ppm", b"P6 1 1 255 abc", "b.pgm", "3 channels"),
        ("a.pgm", b"P5 1 1 255 a", "b.pbm", "one bit"),
        ("a.pgm", b"P5 1 1 255 a", "b.exr", "suffix.*PNG, TIFF"),
        ("a.pgm", b"P5 20 20 255 " + bytes(400), "b.ico", "this size"),
        ("a.pgm", b"P5 1 1 255 a", "b" * 300 + ".png", "too long"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_a_refusal_is_one_line_with_the_cause(name, content, result, cause, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(SystemExit, match=cause) as error:
        copy(tmp_path / name, tmp_path / result)
    assert "\n" not in str(error.value)
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize(
    ("folder", "module", "names"),
    [
        ("examples", "image_files", "Page, fitted, read, require_distinct, write"),
        ("examples", "image_metadata", "NO_DATA, ORIENTATION, frame_durations, is_tiff, kinds_in"),
        ("experiments/completion", "depth_files", "DepthMap, image_files, read, read_page, write"),
    ],
    ids=["image_files", "image_metadata", "depth_files"],
)
def test_the_former_modules_can_be_imported_from_their_folders(folder, module, names):
    run_python("-c", f"from {module} import {names}", cwd=ROOT / folder)
