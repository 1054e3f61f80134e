"""The layers without Flax: all that `fedjax.nnx` and `fedjax.linen` have in common.

**How a layer is put together.** Each has one *core* here, and a thin *wrapper* for each Flax API.
The core is a frozen dataclass of checked settings. It says which parameters the layer starts
with, and computes the result from a flat dict of them. A wrapper keeps the settings as plain
attributes, owns the parameters, and rebuilds the core on each call. So both wrappers have the
same parameter tree and the same results.

    diffusion.py         `Diffusion`       = grid + diffusivity + time + steps
    filter_diffusion.py  `FilterDiffusion` = grid + filters + time + steps
    graph_diffusion.py   `GraphDiffusion`  = time + fidelity, on the graph given to the call
    inpaint.py           `Inpaint`         = grid + diffusivity, run to the steady state
    predictor.py         `ConvPredictor`, a network that predicts a diffusivity
    conductance.py       `Conductance`, an edge function: so small that two functions are its core

The cores are made of these parts, of which only the last row knows of time:

    settings.py, learned.py      Reading settings from a wrapper; parameters and their values
    grid.py, call.py             `GridSettings`, the `GridCore` interface, and a call's arguments
    diffusivity.py               `LearnedDiffusivity`: a model or predictor, and what it learns
    purify.py, modules.py        Flax modules within a diffusivity, as functions for a JAX loop
    padding.py                   The mask of valid pixels, for a predictor that takes it
    printing.py                  The text that shows a layer's learned values
    untrained.py                 Warnings of weights that the layer cannot reach
    timing.py, stepping.py       `TimeSettings`; `StepSettings` and `TimedGridCore`

**How a model's number becomes a parameter.** Take `Diffusion(3, diffusivity=PeronaMalik(0.1))`.

1. `LearnedDiffusivity.learned_numbers` picks the model's attributes to learn: `contrast`, and
   those named in `learn`, unless they are `frozen`.
2. `LearnedNumber.to_parameter` maps each to the whole real line, so that no optimiser can push it
   out of range. Here the wrapper stores `log_contrast` = log 0.1, once for each feature.
3. On each call, `LearnedDiffusivity.current_model` maps it back, and copies the model with
   `contrast` = exp(`log_contrast`). Models are pytrees, so the gradient reaches the parameter.

**How to add a layer.**

1. Write its core in a new file here. On a grid, subclass `GridCore`, or `TimedGridCore` if it
   runs for a learned time. Hold a `LearnedDiffusivity` to take the same models as `Diffusion`.
2. Wrap it in `nnx/` and in `linen/`. Each has base classes to match: `GridLayer` and
   `TimedGridLayer` in `_shared.py`, and `ModelLayer` in `_model_layer.py`.
3. Export both wrappers from their `__init__.py`, and list them in docs/api.md. A layer that is
   called like `Diffusion` also goes into tests/layer_cases.py, with a tree in tests/layers/saved/.
"""
