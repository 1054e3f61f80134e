"""NumPy's .npy files, where they hold one picture."""

from pathlib import Path

import numpy as np

from .page import Page

SUFFIXES = (".npy",)


def mapped(path: Path) -> np.ndarray:
    """The picture, of shape (height, width, 1 or 3). Its pixels stay on the disk until used."""
    array: np.ndarray = np.lib.format.open_memmap(path, "r")
    pixels = array
    while pixels.ndim > 2 and len(pixels) == 1:
        pixels = pixels[0]
    pixels = pixels[..., None] if pixels.ndim == 2 else pixels
    is_picture = pixels.ndim == 3 and pixels.shape[-1] in (1, 3) and pixels.size
    if not is_picture or pixels.dtype.kind not in "buif":
        raise ValueError(
            f"it holds {array.dtype} of shape {array.shape}. "
            "Save real numbers of shape (height, width), or (height, width, 3) for colours"
        )
    return pixels


def read(path: Path) -> list[Page]:
    pixels = mapped(path)
    return [Page.plain(np.array(pixels, pixels.dtype.newbyteorder("=")))]


def write(pages: list[Page], path: Path) -> None:
    (page,) = pages
    with path.open("wb") as file:  # Given a name, NumPy would add .npy to .NPY.
        np.save(file, page.squeezed)
