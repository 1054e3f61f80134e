"""Training examples: a few scenes go far when they are cut up, recoloured and pasted together."""

import numpy as np
import patterns
from scenes import Scene, resized
from scipy import ndimage

from fedjax.pretrained._depth.interpolation import nearest

SIZE = 160
ZOOMS = 0.4, 0.5, 0.62, 0.78, 1.0
# The share of known pixels is log-uniform between these.
SHARES = 0.0007, 0.1


class Crops:
    """Draws squares of depth and colour. A scene's depth has a deviation of about 1."""

    def __init__(self, scenes: list[Scene]) -> None:
        self.images = []
        for scene in scenes:
            if min(scene.depth.shape) < SIZE:
                raise SystemExit(f"{scene.name} has fewer than {SIZE} pixels on a side.")
            depth = nearest(scene.depth, scene.depth > 0)
            dense = scene._replace(depth=(depth - depth.mean()) / (depth.std() or 1))
            zoomed = [resized(dense, z) for z in ZOOMS if z * min(depth.shape) >= SIZE]
            self.images += [np.dstack([each.depth, each.guide]) for each in zoomed]

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The true depth, the known pixels, and the photograph."""
        depth, guide = self._layer(rng)
        for _ in range(rng.choice(3, p=(0.45, 0.35, 0.2))):
            depth, guide = self._pasted(depth, guide, rng)
        depth = (depth - depth.mean()) * rng.choice([-1, 1]) * _log_uniform(rng, 0.6, 1.6)
        depth = _as_measured(depth, guide, rng)
        guide = guide + _log_uniform(rng, 0.001, 0.015) * rng.standard_normal(guide.shape, "f")
        return np.float32(depth), _known(rng), np.float32(guide.clip(0, 1))

    def _cut(self, rng: np.random.Generator) -> np.ndarray:
        image = self.images[rng.integers(len(self.images))]
        row, column = (rng.integers(n - SIZE + 1) for n in image.shape[:2])
        square = image[row : row + SIZE, column : column + SIZE]
        return np.rot90(square, rng.integers(4))[:: rng.choice([-1, 1])]

    def _layer(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        square = self._cut(rng)
        guide = _recoloured(square[..., 1:], rng)
        if rng.random() < 0.3:  # Print a pattern on it, whose edges are not those of the depth.
            pattern = _recoloured(self._cut(rng)[..., 1:], rng)
            guide = guide * (1 + rng.uniform(0.5, 2) * (pattern - pattern.mean()))
        ramp = np.arange(SIZE, dtype=np.float32) / SIZE
        down, across = rng.normal(0, 0.2, 2).tolist()
        return square[..., 0] + down * ramp[:, None] + across * ramp[None], guide.clip(0, 1)

    def _pasted(
        self, depth: np.ndarray, guide: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """With another layer in front, cut to the outline of what is near in some square."""
        front, colour = self._layer(rng)
        outline = front if rng.random() < 0.5 else self._cut(rng)[..., 0]
        mask = outline > np.quantile(outline[::4, ::4], rng.uniform(0.5, 0.9))
        if not mask.any():
            return depth, guide
        front = front + np.quantile((depth - front)[mask], 0.9) + _log_uniform(rng, 0.15, 2)
        mask &= front > depth
        alpha = ndimage.gaussian_filter(np.float32(mask), rng.uniform(0.4, 1))
        alpha = ndimage.shift(alpha, rng.normal(0, 0.4, 2), order=1, mode="nearest")[..., None]
        return np.where(mask, front, depth), guide + alpha * (colour - guide)


def _as_measured(depth: np.ndarray, guide: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With the flaws of other sensors: soft edges, ripples, a bias by colour, and coarse steps."""
    if rng.random() < 0.6:
        depth = ndimage.gaussian_filter(depth, rng.uniform(0.3, 0.9))
    if rng.random() < 0.5:
        ripples = ndimage.gaussian_filter(rng.standard_normal(depth.shape), rng.uniform(0.5, 3))
        depth = depth + _log_uniform(rng, 0.003, 0.025) * ripples / ripples.std()
    if rng.random() < 0.3:
        depth = depth + guide @ rng.normal(0, 0.08, 3)
    if rng.random() < 0.5:
        step = rng.uniform(0.01, 0.04)
        depth = step * np.rint(depth / step)
    return depth


def _recoloured(guide: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    saturation = _log_uniform(rng, 0.6, 2.2) * (rng.random() > 0.03)
    mix = saturation * np.eye(3)[rng.permutation(3)] + (1 - saturation) / 3
    gains = _log_uniform(rng, 0.65, 1.4) * np.exp(rng.normal(0, 0.12, (1, 3)))
    return guide @ np.float32(mix * gains)


def _known(rng: np.random.Generator) -> np.ndarray:
    shape, kind = (SIZE, SIZE), rng.random()
    if kind < 0.08:
        gap, share = int(rng.integers(5, 32)), _log_uniform(rng, 0.15, 1)
        known = patterns.scan_lines(shape, rng, gap, share, rng.normal(0, 0.1))
    elif kind < 0.16:
        share = min(1, _log_uniform(rng, 0.03, 8))
        known = patterns.holes(shape, rng, rng.uniform(6, 30)) & patterns.points(shape, rng, share)
    else:
        known = patterns.points(shape, rng, _log_uniform(rng, *SHARES))
    return known if known.sum() >= 4 else _known(rng)


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())
