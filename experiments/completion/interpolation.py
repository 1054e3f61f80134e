"""The interpolations are in `fedjax.pretrained`. Older imports and pickles name this module."""

from fedjax.pretrained._depth.interpolation import delaunay, nearest

__all__ = ["delaunay", "nearest"]
