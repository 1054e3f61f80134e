"""Models: from an image to the operator that diffuses it."""
