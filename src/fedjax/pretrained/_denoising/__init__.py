"""The denoiser: its network, and the estimate of the noise."""
