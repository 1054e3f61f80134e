"""The networks are in `fedjax.pretrained`. Older imports and pickles name this module."""

from rivals import NETWORKS

from fedjax.pretrained._depth.networks import (
    CHANGES,
    CONTROLS,
    EMBEDDING,
    FEATURES,
    OFFSETS,
    PROPOSAL_OUTPUTS,
    TOLERANCE,
    WEAKEST,
    Diffusive,
    Direct,
)

__all__ = [
    "CHANGES",
    "CONTROLS",
    "EMBEDDING",
    "FEATURES",
    "NETWORKS",
    "OFFSETS",
    "PROPOSAL_OUTPUTS",
    "TOLERANCE",
    "WEAKEST",
    "Diffusive",
    "Direct",
]
