from fedjax.nnx._filter_diffusion import FilterDiffusion
