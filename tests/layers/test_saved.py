"""Stored parameters keep their names, shapes and meaning. Never rewrite the files in saved/."""

import json
from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import nnx, traverse_util
from helpers import assert_close
from layer_cases import LINEN, NNX, functional


def saved(name):
    record = json.loads((Path(__file__).parent / "saved" / f"{name}.json").read_text())
    flat = {key: np.float32(value) for key, value in record["parameters"].items()}
    return traverse_util.unflatten_dict(flat, "/"), np.float32(record["x"]), np.array(record["y"])


def shapes(tree):
    return jax.tree.map(np.shape, tree)


@pytest.mark.parametrize("name", NNX)
def test_a_saved_tree_gives_its_saved_output_in_nnx_and_linen(name):
    (tree, x, y), (apply, fresh) = saved(name), functional(NNX[name]())
    variables = jax.eval_shape(LINEN[name]().init, jax.random.key(0), x)
    assert shapes(fresh) == shapes(variables["params"]) == shapes(tree)
    assert_close(apply(tree, x), y, 1e-5)
    assert_close(LINEN[name]().apply({"params": tree}, x), y, 1e-5)


@pytest.mark.parametrize("name", NNX)
def test_a_layer_survives_orbax(name, tmp_path):
    (tree, x, y), layer = saved(name), NNX[name]()
    nnx.update(layer, jax.device_put(tree))
    graph, abstract = nnx.split(nnx.eval_shape(NNX[name]))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "layer", nnx.state(layer))
        checkpointer.wait_until_finished()
        restored = checkpointer.restore(tmp_path / "layer", nnx.state(NNX[name]()))
    assert shapes(restored) == shapes(abstract)
    assert_close(nnx.merge(graph, restored)(x), y, 1e-5)
