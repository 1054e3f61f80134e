"""CamVid's frames and labels, in the folders of the SegNet tutorial."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import UInt8
from PIL import Image

NAMES = (
    *("sky", "building", "pole", "road", "pavement", "tree"),
    *("sign", "fence", "car", "pedestrian", "cyclist"),
)
CLASSES = VOID = len(NAMES)  # Pixels with the label VOID count nowhere.


class Frames(NamedTuple):
    images: UInt8[np.ndarray, "frames height width 3"]
    labels: UInt8[np.ndarray, "frames height width"]


def read_frames(folder: Path, split: str) -> Frames:
    """The images in `folder/split`, and the labels of the same names in `folder/splitannot`."""
    paths = sorted((folder / split).glob("*.png"))
    if not paths:
        raise SystemExit(f"{folder / split} has no PNG files. Name the folder that holds {split}/.")
    images, labels = [], []
    for path in paths:
        annotation = folder / f"{split}annot" / path.name
        if not annotation.is_file():
            raise SystemExit(f"{path} has no labels. Put them in {annotation}.")
        with Image.open(path) as image, Image.open(annotation) as label:
            images.append(np.asarray(image.convert("RGB")))
            labels.append(np.asarray(label))
        if images[-1].shape != images[0].shape:
            raise SystemExit(f"{path} and {paths[0]} differ in size. Resize all frames alike.")
        if labels[-1].shape != images[-1].shape[:2] or labels[-1].max() > VOID:
            raise SystemExit(
                f"{annotation} must have its frame's size, and one channel with class numbers "
                f"from 0 to {VOID}. Use the labels of the SegNet tutorial, not the coloured ones."
            )
    return Frames(np.stack(images), np.stack(labels))
