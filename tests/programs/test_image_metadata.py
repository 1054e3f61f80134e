"""A file's metadata is kept, or a message names it."""

import experiments_path  # noqa: F401
import numpy as np
import picture_files
import pytest
import tifffile
from picture_files import metadata
from PIL import Image, ImageCms

RGB = np.random.default_rng(0).integers(0, 256, (3, 9, 7, 3), np.uint8)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
GEO = [
    (33550, "d", 3, (30.0, 30.0, 0.0), True),
    (33922, "d", 6, (0.0, 0.0, 0.0, 5e5, 4e6, 0.0), True),
    (34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633), True),
    (34737, "s", 0, "WGS 84|", True),
    (42113, "s", 0, "255", True),
]


def copy(source, result, function=np.copy):
    pages = picture_files.fitted(picture_files.read(source), result)
    picture_files.write([page.filtered(function) for page in pages], result)


@pytest.mark.parametrize("source", ["png", "jpg", "tif"])
@pytest.mark.parametrize("result", ["png", "jpg", "tif"])
def test_the_profile_and_the_dpi_are_kept(tmp_path, capsys, source, result):
    source, result = tmp_path / f"a.{source}", tmp_path / f"b.{result}"
    Image.fromarray(RGB[0]).save(source, icc_profile=PROFILE, dpi=(300, 600))
    copy(source, result)
    with Image.open(result) as image:
        assert image.info["icc_profile"] == PROFILE
        assert tuple(map(float, image.info["dpi"])) == pytest.approx((300, 600), rel=1e-4)
    assert "does not keep" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("dtype", "suffix", "lost"),
    [("u2", "png", "DPI, ICC profile"), ("u1", "webp", "DPI"), ("u1", "bmp", "ICC profile")],
)
def test_what_is_lost_is_named(tmp_path, capsys, dtype, suffix, lost):
    options = {"iccprofile": PROFILE, "resolution": (100, 100), "resolutionunit": "centimeter"}
    tifffile.imwrite(tmp_path / "a.tif", RGB[0].astype(dtype), **options)
    copy(tmp_path / "a.tif", tmp_path / f"b.{suffix}")
    assert f"input's {lost}." in capsys.readouterr().err


@pytest.mark.parametrize("byteorder", "<>")
def test_a_geotiff_keeps_its_place_and_its_missing_pixels(tmp_path, capsys, byteorder):
    band = np.where(np.eye(9, 7), 255, RGB[0, ..., 0] // 2).astype(np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", band, extratags=GEO, byteorder=byteorder)
    copy(tmp_path / "a.tif", tmp_path / "b.tif", lambda x: np.full_like(x, np.nanmax(x)))
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert [file.pages[0].tags[tag[0]].value for tag in GEO] == [tag[3] for tag in GEO]
        np.testing.assert_array_equal(file.asarray() == 255, band == 255)
    assert not capsys.readouterr().err
    copy(tmp_path / "a.tif", tmp_path / "b.png")
    assert "GeoTIFF tags" in capsys.readouterr().err


@pytest.mark.parametrize("suffix", ["webp", "gif", "png"])
def test_frame_durations_are_kept(tmp_path, capsys, suffix):
    first, *rest = map(Image.fromarray, RGB)
    first.save(tmp_path / "a.webp", save_all=True, append_images=rest, duration=[50, 200, 120])
    copy(tmp_path / "a.webp", tmp_path / f"b.{suffix}")
    with Image.open(tmp_path / f"b.{suffix}") as image:
        assert metadata.frame_durations(image) == [50, 200, 120]
    copy(tmp_path / "a.webp", tmp_path / "b.tif")
    assert "frame durations" in capsys.readouterr().err
