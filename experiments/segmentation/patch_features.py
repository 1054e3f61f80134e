"""The backbone's features of many frames. They take the most time, so they can be cached."""

import hashlib
from pathlib import Path

import numpy as np
from dinov2 import Dinov2
from flax import nnx
from jaxtyping import Float, UInt8


def patch_features(
    images: UInt8[np.ndarray, "frames height width 3"], backbone: str, cache: Path | None = None
) -> Float[np.ndarray, "frames rows columns d"]:
    """The features of `images`. A file in `cache` is named after the pixels and the backbone."""
    digest = hashlib.sha256(f"{backbone}{images.shape}".encode() + images.tobytes()).hexdigest()
    path = cache and cache / f"{digest[:16]}.npy"
    if path and path.is_file():
        return np.load(path)
    network, run = Dinov2(backbone), nnx.jit(Dinov2.__call__)
    features = np.stack([run(network, image / np.float32(255)) for image in images])
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(partial := path.with_suffix(".partial.npy"), features)
        partial.replace(path)
    return features
