"""Reads folders of scenes: pairs of `NAME-depth.png`, with 0 for unknown, and `NAME-colour.png`."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

VALIDATION = "motorcycle", "piano"


class Scene(NamedTuple):
    name: str
    depth: np.ndarray
    guide: np.ndarray


def read_folder(folder: Path) -> list[Scene]:
    scenes = []
    for path in sorted(folder.glob("*-depth.png")):
        name = path.name.removesuffix("-depth.png")
        with Image.open(path) as depth, Image.open(folder / f"{name}-colour.png") as colour:
            guide = np.asarray(colour.convert("RGB"), np.float32) / 255
            scenes.append(Scene(name, np.asarray(depth, np.float32), guide))
    if not scenes:
        raise SystemExit(f"{folder} holds no file named *-depth.png.")
    return scenes


def split(scenes: list[Scene]) -> tuple[list[Scene], list[Scene]]:
    """The scenes to train on, and those to validate on: `VALIDATION`, or else the last one."""
    held_out = {scene.name for scene in scenes if scene.name in VALIDATION} or {scenes[-1].name}
    training = [scene for scene in scenes if scene.name not in held_out]
    if not training:
        raise SystemExit("Training needs a scene besides those that validate.")
    return training, [scene for scene in scenes if scene.name in held_out]


def resized(scene: Scene, factor: float) -> Scene:
    """The depth is picked and not averaged, so that its edges stay sharp."""
    size = tuple(round(factor * n) for n in scene.depth.shape[::-1])
    depth = Image.fromarray(scene.depth).resize(size, Image.Resampling.NEAREST)
    colour = Image.fromarray(np.uint8(np.rint(255 * scene.guide)))
    colour = colour.resize(size, Image.Resampling.BICUBIC)
    return Scene(scene.name, np.asarray(depth), np.asarray(colour, np.float32) / 255)
