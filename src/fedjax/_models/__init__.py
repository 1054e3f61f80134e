"""Models: rules that turn an image into the operator A of the diffusion equation u' = A u.

What a user passes as `diffusivity` takes this way:

    diffusivity ──as_model──▶ GridModel ──evaluate(image)──▶ InternalField ──operator──▶ Operator

There are three base classes. Choose by who writes the model:

| Class | In | For | Write |
|---|---|---|---|
| `Model` | custom.py | A user's own rule, on plain arrays | `diffusivity(image)` |
| `Adaptive` | adaptive.py | A built-in rule that reads the image | `evaluate` |
| `GridModel` | model.py | Any other built-in, such as a fixed field | `evaluate`, `reads_image` |

The rest of fedjax calls only the methods of `GridModel`. `Adaptive` is a `GridModel` that also has
the public method of a `Model`. To add a built-in model, start from the example in its docstring.

The other files:

- computed.py: `as_model`, and the model that wraps a user's function.
- internal_fields.py: what `evaluate` returns.
- fields.py: diffusivities that do not depend on the image.
- tensor_range.py: the check that a tensor is in range, and its repair after rounding.
- perona_malik.py, edge_enhancing.py, coherence_enhancing.py, filter_bank.py: one model each.
- floor.py: a wrapper that keeps any model's links open, for `Inpaint`.
- parameters.py, contrast.py, conductance.py, structure.py: the parts that those models share.
"""
