"""A result looks like its input, whatever the bit depth, colour space and kind of alpha."""

import struct
import zlib

import experiments_path  # noqa: F401
import imagecodecs
import numpy as np
import picture_files
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from picture_files import depth
from PIL import Image

CHUNKS = {
    "gAMA": struct.pack(">I", 100_000),
    "cHRM": struct.pack(">8I", 31270, 32900, 68000, 32000, 26500, 69000, 15000, 6000),
    "cICP": bytes([9, 16, 0, 1]),
}


def copy(source, result):
    pages = picture_files.fitted(picture_files.read(source), result)
    picture_files.write([page.filtered(np.copy) for page in pages], result)
    return picture_files.read_page(result)


def ramp(bits, *channels):
    values = np.linspace(0, 2**bits - 1, 63 * np.prod(channels, dtype=int)).round()
    return values.reshape(9, 7, *channels).astype("u1" if bits <= 8 else "u2")


@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize("name", CHUNKS)
def test_a_pngs_colour_space_is_kept_or_named(name, bits, tmp_path, capsys):
    body, plain = name.encode() + CHUNKS[name], imagecodecs.png_encode(ramp(bits, 3))
    chunk = struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))
    (source := tmp_path / "a.png").write_bytes(plain[:33] + chunk + plain[33:])
    assert_array_equal(copy(source, tmp_path / "b.png").pixels, ramp(bits, 3))
    assert (tmp_path / "b.png").read_bytes().count(chunk) == 1
    assert not capsys.readouterr().err
    copy(source, tmp_path / "b.tif")
    assert f"colour space ({name})" in capsys.readouterr().err


def test_a_tiffs_colour_space_is_kept_or_named(tmp_path, capsys):
    white, curve = (318, "2I", 2, (1, 3, 1, 3), True), (301, "H", 256, tuple(range(256)), True)
    tifffile.imwrite(source := tmp_path / "a.tif", ramp(8, 3), extratags=[white, curve])
    copy(source, tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert file.pages[0].tags[318].value == white[3]
    assert "input's TIFF tag TransferFunction." in capsys.readouterr().err
    copy(source, tmp_path / "b.png")
    assert "WhitePoint" in capsys.readouterr().err


@pytest.mark.parametrize(("codes", "is_named"), [((1, 13), False), ((9, 16), True)])
def test_an_avifs_colour_space_is_named(codes, is_named, tmp_path, capsys):
    start, box, rest = bytes(imagecodecs.avif_encode(ramp(8, 3))).partition(b"colrnclx")
    (tmp_path / "a.avif").write_bytes(start + box + struct.pack(">HH", *codes) + rest[4:])
    copy(tmp_path / "a.avif", tmp_path / "b.png")
    assert ("colour space" in capsys.readouterr().err) == is_named


def test_premultiplied_colours_stay_the_same_colours(tmp_path):
    stored = np.uint8([[[32, 78, 97, 128], [0, 0, 0, 0], [63, 155, 193, 255]]])
    options = {"photometric": "rgb", "extrasamples": ["assocalpha"]}
    tifffile.imwrite(source := tmp_path / "a.tif", stored, **options)
    straight = np.array([[[64, 155, 193, 128], [0, 0, 0, 0], [63, 155, 193, 255]]])
    assert_array_equal(copy(source, tmp_path / "b.png").pixels, straight)
    assert_array_equal(copy(source, tmp_path / "b.bmp").pixels, straight[..., :3])
    assert_array_equal(copy(source, tmp_path / "b.tif").pixels, stored)
    tifffile.imwrite(source, np.float32(stored / 255), **options)
    with pytest.raises(SystemExit, match=r"premultiplied float32\. Name a \.tif"):
        copy(source, tmp_path / "b.png")


@pytest.mark.parametrize("result", ["b.tif", "b.png", "b.pnm", "b.bmp"])
@pytest.mark.parametrize("channels", [(), (3,)])
@pytest.mark.parametrize(
    ("suffix", "bits"), [("tif", 2), ("tif", 4), ("tif", 12), ("jp2", 12), ("avif", 10)]
)
def test_white_stays_white_at_any_depth(suffix, bits, channels, result, tmp_path, capsys):
    source, stored = tmp_path / f"a.{suffix}", ramp(bits, *channels)
    if suffix == "tif":
        tifffile.imwrite(source, stored, bitspersample=bits)
    else:
        encode = imagecodecs.jpeg2k_encode if suffix == "jp2" else imagecodecs.avif_encode
        source.write_bytes(encode(stored, bitspersample=bits))
    page = copy(source, tmp_path / result)
    white = page.maximum or np.iinfo(page.pixels.dtype).max
    assert_allclose(page.squeezed / white, stored / (2**bits - 1), atol=2e-3)
    is_kept, remarks = result in ("b.tif", "b.pnm"), capsys.readouterr().err
    assert (white == 2**bits - 1) == is_kept
    assert ("cannot hold" in remarks) != is_kept
    assert "maximum" not in remarks


def test_depths_of_twelve_bits_are_never_scaled(tmp_path, capsys):
    tifffile.imwrite(tmp_path / "a.tif", ramp(12), bitspersample=12)
    samples = depth.read(tmp_path / "a.tif")
    depth.write(samples.page, samples.values, tmp_path / "b.png")
    assert_array_equal(picture_files.read_page(tmp_path / "b.png").squeezed, ramp(12))
    assert "maximum of 4095" in capsys.readouterr().err


def test_a_shallow_jpeg_2000_is_refused(tmp_path):
    (tmp_path / "a.jp2").write_bytes(imagecodecs.jpeg2k_encode(ramp(4), bitspersample=4))
    with pytest.raises(SystemExit, match="4 bits would change"):
        picture_files.read(tmp_path / "a.jp2")


def test_a_grey_result_named_ppm_is_a_ppm(tmp_path):
    Image.fromarray(ramp(8)).save(tmp_path / "a.png")
    assert_array_equal(copy(tmp_path / "a.png", tmp_path / "b.ppm").pixels.T, [ramp(8).T] * 3)
    assert (tmp_path / "b.ppm").read_bytes().startswith(b"P6")
