"""What the user reads: remarks on standard error, and failures as one line."""

import contextlib
import sys
from collections.abc import Iterator

from tqdm import tqdm

USE_TIFF = "Name a .tif file, which can."
FORMATS = "PNG, TIFF, JPEG, WebP, BMP, GIF, PGM, PPM, PFM and .npy"


def tell(message: str) -> None:
    tqdm.write(message, file=sys.stderr)  # Unlike `print`, this leaves a progress bar whole.


@contextlib.contextmanager
def failing_as(start: str) -> Iterator[None]:
    """Ends the program on any error, with one line that begins with `start` and gives the cause."""
    try:
        yield
    except Exception as error:  # Each decoder and encoder has errors of its own.
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise SystemExit(f"{start}: {' '.join(cause.split()).rstrip('.')}.") from None
