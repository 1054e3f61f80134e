"""A citation graph from a file."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

_KEYS = "features", "labels", "edges", "train", "validation", "test"


class Citations(NamedTuple):
    """The features are sparse: node `nodes[i]` has the share `shares[i]` of word `words[i]`."""

    nodes: np.ndarray
    words: np.ndarray
    shares: np.ndarray
    vocabulary: int
    labels: np.ndarray
    edges: np.ndarray
    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray

    @property
    def classes(self) -> int:
        return int(self.labels.max()) + 1


def read(path: Path) -> Citations:
    try:
        with np.load(path) as file:
            features, labels, edges, *splits = (file[key] for key in _KEYS)
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise SystemExit(f"Cannot read {path}: {error}. It must be an .npz of {_KEYS}.") from None
    splits = [split[labels[split] >= 0].astype(np.int32) for split in splits]
    if not all(map(len, splits)):
        raise SystemExit(f"In {path}, train, validation and test must each name a labelled node.")
    nodes, words = np.nonzero(features)
    counts = features[nodes, words].astype(np.float32)
    shares = np.float32(counts / np.bincount(nodes, np.abs(counts))[nodes])
    return Citations(nodes, words, shares, features.shape[1], np.int32(labels), edges, *splits)
