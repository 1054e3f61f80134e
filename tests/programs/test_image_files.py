"""Files as cameras, microscopes and scanners save them come back as they were."""

import image_files
import imagecodecs
import numpy as np
import pytest
import tifffile
from helpers import assert_close
from numpy.testing import assert_array_equal
from PIL import Image, ImageSequence


def pixels(*shape, dtype=np.uint8, low=0, high=256):
    return np.random.default_rng(0).uniform(low, high, shape).astype(dtype)


def copy(source, result, function=np.copy):
    pages = image_files.fitted(image_files.read(source), result)
    image_files.write([page.filtered(function) for page in pages], result)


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
        image_files.read(path)[0].in_unit_range(), np.dstack([ramp / 255] * channels), 1e-6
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
        image_files.read(tmp_path / "a.png")
