"""The inputs are in `fedjax.pretrained`. Older imports and pickles name this module."""

from fedjax.pretrained._depth.inputs import BLOCK, NEIGHBOURS, Inputs, prepared

__all__ = ["BLOCK", "NEIGHBOURS", "Inputs", "prepared"]
