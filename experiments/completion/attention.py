"""The attention is in `fedjax.pretrained`. Older imports and pickles name this module."""

from fedjax.pretrained._depth.attention import Neighbourhood, Pairs, Plane

__all__ = ["Neighbourhood", "Pairs", "Plane"]
