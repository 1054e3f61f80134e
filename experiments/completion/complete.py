"""Complete a sparse depth map, guided by its photograph. The result keeps its unit and type."""

import argparse
import contextlib
import logging
import time
from collections.abc import Iterator
from pathlib import Path

import experiments_path  # noqa: F401
import numpy as np
import picture_files
from compilation_cache import use_persistent_cache
from picture_files import depth as depth_files
from picture_files import markers
from picture_files.depth import DepthMap
from picture_files.fitting import require_unit
from picture_files.messages import tell

from fedjax import pretrained
from fedjax.pretrained._depth.rounds import MOST_PIXELS

# How each EXIF orientation shows the stored pixels: whether it transposes, then the axes it flips.
_TURNS = {
    1: (False, ()),
    2: (False, (1,)),
    3: (False, (0, 1)),
    4: (False, (0,)),
    5: (True, ()),
    6: (True, (1,)),
    7: (True, (0, 1)),
    8: (True, (0,)),
}
_ORDER = "Name the photograph first, then the depth map."
QUIET_SECONDS = 3  # Shorter work shows no progress.


def turned(pixels: np.ndarray, source: int, target: int) -> np.ndarray:
    """`pixels` stored with the orientation `source`, as a file with `target` would store them."""
    transposes, flips = _TURNS[source]
    shown = np.flip(pixels.swapaxes(0, 1) if transposes else pixels, flips)
    transposes, flips = _TURNS[target]
    return np.flip(shown, flips).swapaxes(0, 1) if transposes else np.flip(shown, flips)


def aligned_guide(
    photograph: picture_files.Page, depth: DepthMap, options: argparse.Namespace
) -> np.ndarray:
    """The photograph as RGB in [0, 1], laid out like the depth map's stored pixels."""
    stored = photograph.in_unit_range()
    source, target = photograph.orientation, depth.page.orientation
    layouts = {"shown": turned(stored, source, target), "stored": stored}
    # Programs that derive a depth map often ignore the photograph's orientation, and write none.
    names = [options.orientation] if options.orientation else ["shown"]
    if not options.orientation and source != target and 1 in (source, target):
        names.append("stored")
    fitting = [layouts[name] for name in names if layouts[name].shape[:2] == depth.known.shape]
    if not fitting:
        (height, width), (rows, columns) = layouts[names[0]].shape[:2], depth.known.shape
        raise SystemExit(
            f"{options.photograph} has {width}×{height} pixels, but {options.depth} has "
            f"{columns}×{rows}. They must show the same view at the same size."
        )
    if len(fitting) > 1:
        raise SystemExit(
            f"Only one of {options.photograph} and {options.depth} has an EXIF orientation. Pass "
            "--orientation shown if they match as viewers show them, or else --orientation stored."
        )
    return np.float32(np.broadcast_to(fitting[0], (*depth.known.shape, 3)))


def require_moderate_size(path: Path) -> None:
    """Refuse too large a file by its header, before its pixels fill the memory."""
    height, width = picture_files.size_of(path)
    if height * width > MOST_PIXELS:
        raise SystemExit(
            f"{path} has {width}×{height} pixels, and the limit is {MOST_PIXELS / 1e6:g} million. "
            "Scale both files down, or complete them in parts."
        )


def read_inputs(options: argparse.Namespace) -> tuple[picture_files.Page, DepthMap]:
    """The photograph and the depth map, if they are in that order and there are samples."""
    photograph = picture_files.read_page(options.photograph)
    try:
        depth = depth_files.read(options.depth, *options.unknown)
    except depth_files.NotDepthError as error:
        raise SystemExit(f"{error} {_ORDER}") from None
    if not depth.known.any():
        raise SystemExit(
            f"{options.depth} has no known pixel, so there is nothing to fill it from."
        )
    if depth_files.is_grey(photograph):  # It may be the depth map, and only its gaps can tell.
        gaps = 1 - DepthMap.of_page(photograph, *options.unknown).known.mean()
        if gaps > 1 - depth.known.mean():
            doubt = f"{options.photograph} has more gaps than {options.depth}. {_ORDER}"
            is_deeper = photograph.pixels.itemsize > depth.values.itemsize
            if is_deeper or gaps > 0.5 > 1 - depth.known.mean():
                raise SystemExit(doubt)
            tell(doubt)
    return photograph, depth


@contextlib.contextmanager
def progress_shown() -> Iterator[None]:
    """Print the progress that the library logs, once the work has taken a while."""
    logger, handler = logging.getLogger("fedjax.pretrained"), logging.StreamHandler()
    level, start = logger.level, time.monotonic()
    handler.addFilter(lambda record: time.monotonic() - start >= QUIET_SECONDS)
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def completed(depth: DepthMap, guide: np.ndarray) -> np.ndarray:
    with progress_shown():
        estimate = np.asarray(pretrained.complete_depth(depth.values, depth.known, guide), float)
    if not np.isfinite(estimate).all():
        raise SystemExit("The solve did not converge, so nothing is saved.")
    return depth.filled(estimate)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photograph", type=Path)
    parser.add_argument("depth", type=Path, help="a PNG, TIFF, PGM, PFM or .npy file of its size")
    parser.add_argument("result", type=Path, help="its suffix names the format")
    parser.add_argument(
        "--unknown",
        type=float,
        action="append",
        default=[],
        metavar="VALUE",
        help="the value of the gaps; repeat it for several. "
        "By default 0, unless NaN, inf or a no-data tag marks them",
    )
    parser.add_argument(
        "--orientation",
        choices=("shown", "stored"),
        help="whether the two files match after EXIF has turned them, or before",
    )
    options = parser.parse_args(arguments)
    for source in options.photograph, options.depth:
        picture_files.require_distinct(source, options.result)
        require_moderate_size(source)
    picture_files.require_writable(options.result)
    photograph, depth = read_inputs(options)
    guide = aligned_guide(photograph, depth, options)
    depth_files.require_format(options.result, depth.values.dtype)
    require_unit(depth.page, options.result)
    markers.require_moderate(depth, options.depth)
    markers.remark_on(depth, are_given=bool(options.unknown))
    depth_files.write(depth.page, completed(depth, guide), options.result)
    if depth.known.all():
        print("found no unknown pixel, so the values are unchanged; --unknown names their value")
    else:
        print(f"filled {np.sum(~depth.known):,} pixels from {depth.known.sum():,} samples")
    print(f"saved {options.result}")


if __name__ == "__main__":
    use_persistent_cache()
    main()
