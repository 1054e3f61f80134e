"""What the NNX and Linen layers share. Imports no Flax."""
