"""The U-Net is in `fedjax.pretrained`. Older imports and pickles name this module."""

from fedjax.pretrained._depth.unet import DEPTHS, MULTIPLE, THIN, WIDTH, Residual, UNet

__all__ = ["DEPTHS", "MULTIPLE", "THIN", "WIDTH", "Residual", "UNet"]
