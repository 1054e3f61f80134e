"""What runs a checked problem: the jitted functions behind the public ones."""
