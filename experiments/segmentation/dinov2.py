"""DINOv2 (Oquab and others 2023), a vision transformer, with its published weights."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from huggingface_hub import hf_hub_download
from jaxtyping import Array, Float
from safetensors.numpy import load_file

PUBLISHED = "facebook/dinov2-small"
_REVISION = "ed25f3a31f01632728cabb09d1542f84ab7b0056"  # The committed probe fits this commit.
# The colours of ImageNet, by which the network expects its input to be standardised.
_MEAN, _DEVIATION = np.array([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]], np.float32)


class Dinov2(nnx.Module):
    """The frozen network. It keeps the arrays under the names of the published file.

    Args:
        name: A model on Hugging Face, or a folder with `config.json` and `model.safetensors`.
    """

    def __init__(self, name: str = PUBLISHED) -> None:
        config = json.loads(_file(name, "config.json").read_text("utf-8"))
        if config.get("model_type") != "dinov2" or config.get("use_swiglu_ffn"):
            raise ValueError(f"{name} is not a small, base or large DINOv2. Try {PUBLISHED}.")
        self.patch, self.depth = config["patch_size"], config["num_hidden_layers"]
        self.heads, self.epsilon = config["num_attention_heads"], config["layer_norm_eps"]
        arrays = load_file(_file(name, "model.safetensors"))
        self.arrays = nnx.data({key: jnp.asarray(value) for key, value in arrays.items()})

    def __call__(self, image: Float[Array, "height width 3"]) -> Float[Array, "rows columns d"]:
        """A feature vector for each patch of an image in [0, 1], once resized to whole patches."""
        rows, columns = (max(round(size / self.patch), 1) for size in image.shape[:2])
        image = jax.image.resize(image, (rows * self.patch, columns * self.patch, 3), "bilinear")
        patches = ((image - _MEAN) / _DEVIATION).reshape(rows, self.patch, columns, self.patch, 3)
        patches = patches.transpose(0, 2, 4, 1, 3).reshape(rows * columns, -1)
        x = self._linear("embeddings.patch_embeddings.projection", patches)
        x = jnp.concatenate([self.arrays["embeddings.cls_token"][0], x])
        x += self._positions(rows, columns)
        for index in range(self.depth):
            x = self._block(f"encoder.layer.{index}", x)
        return self._norm("layernorm", x)[1:].reshape(rows, columns, -1)

    def _positions(self, rows: int, columns: int) -> Array:
        """The class token's embedding, then those of the patches, resized from a square grid."""
        table = self.arrays["embeddings.position_embeddings"][0]
        side = round((len(table) - 1) ** 0.5)
        square = table[1:].reshape(side, side, -1)
        resized = jnp.einsum("yi,xj,ijd->yxd", _cubic(side, rows), _cubic(side, columns), square)
        return jnp.concatenate([table[:1], resized.reshape(rows * columns, -1)])

    def _block(self, name: str, x: Array) -> Array:
        y = self._norm(f"{name}.norm1", x)
        query, key, value = (
            self._linear(f"{name}.attention.attention.{part}", y)
            .reshape(len(x), self.heads, -1)
            .swapaxes(0, 1)
            for part in ("query", "key", "value")
        )
        attention = jax.nn.softmax(query @ key.mT / query.shape[-1] ** 0.5)
        y = (attention @ value).swapaxes(0, 1).reshape(x.shape)
        y = self._linear(f"{name}.attention.output.dense", y)
        x += self.arrays[f"{name}.layer_scale1.lambda1"] * y
        y = self._linear(f"{name}.mlp.fc1", self._norm(f"{name}.norm2", x))
        y = self._linear(f"{name}.mlp.fc2", jax.nn.gelu(y, approximate=False))
        return x + self.arrays[f"{name}.layer_scale2.lambda1"] * y

    def _linear(self, name: str, x: Array) -> Array:
        weight = self.arrays[f"{name}.weight"]
        return x @ weight.reshape(len(weight), -1).T + self.arrays[f"{name}.bias"]

    def _norm(self, name: str, x: Array) -> Array:
        x = jax.nn.standardize(x - x.mean(-1, keepdims=True), epsilon=self.epsilon)
        return x * self.arrays[f"{name}.weight"] + self.arrays[f"{name}.bias"]


def _file(name: str, filename: str) -> Path:
    remedy = "a folder with config.json and model.safetensors in --backbone"
    if Path(name).is_dir():
        if not (path := Path(name, filename)).is_file():
            raise SystemExit(f"{path} is missing. Name {remedy}.")
        return path
    revision = _REVISION if name == PUBLISHED else None
    try:
        return Path(hf_hub_download(name, filename, revision=revision))
    except Exception as error:  # The client and its HTTP library have errors of their own.
        raise SystemExit(
            f"Cannot download {name} from Hugging Face ({type(error).__name__}). "
            f"Check the name and the connection, or name {remedy}."
        ) from None


def _cubic(old: int, new: int) -> Float[np.ndarray, "new old"]:
    """The matrix of PyTorch's bicubic resizing: Keys's kernel with a = −3/4, where JAX has −1/2."""
    centres = (np.arange(new)[:, None] + 0.5) * old / new - 0.5
    taps = np.floor(centres).astype(int) + np.arange(-1, 3)
    d, a = abs(taps - centres), -0.75
    weights = np.where(d <= 1, ((a + 2) * d - a - 3) * d**2 + 1, a * (((d - 5) * d + 8) * d - 4))
    return np.einsum("nt,nto->no", weights, np.eye(old)[taps.clip(0, old - 1)]).astype(np.float32)
