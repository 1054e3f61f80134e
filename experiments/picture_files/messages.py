"""Remarks to the user, which go to standard error and do not stop the program."""

import sys

USE_TIFF = "Name a .tif file, which can."


def tell(message: str) -> None:
    print(message, file=sys.stderr)
