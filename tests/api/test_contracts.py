import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, random
from helpers import assert_close, directional_derivative, slow

every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
# Both derivatives of these take long to compile.
COSTLY = "simulate", "steady", "enhancing", "RKL2", "sharp"


@pytest.mark.parametrize(
    "case",
    [slow(case) if any(word in name for word in COSTLY) else case for name, case in CASES.items()],
    ids=CASES,
)
def test_float64_value_and_both_derivatives_match_the_reference(case, x64):
    expected = case.expected(case.u, case.p)
    weights = random(*expected.shape, seed=4) - 0.5
    du, dp = random(*case.u.shape, seed=5) - 0.5, random(*case.p.shape, seed=6)

    def pull_back(u, p, derivative):
        return jax.vjp(functools.partial(case.run, derivative=derivative), u, p)[1](weights)

    @jax.jit
    def results(u, p):
        return case.run(u, p), pull_back(u, p, "reversed"), pull_back(u, p, "plain")

    value, (u_bar, p_bar), plain = results(case.u, case.p)
    assert value.dtype == np.float64
    assert_close(value, expected, 1e-10)
    assert_close((u_bar, p_bar), plain, 1e-10)
    in_u = directional_derivative(lambda u: case.expected(u, case.p), case.u, du)
    in_p = directional_derivative(lambda p: case.expected(case.u, p), case.p, dp)
    assert_close(np.sum(u_bar * du), np.sum(weights * in_u), 1e-7)
    assert_close(np.sum(p_bar * dp), np.sum(weights * in_p), 1e-7)
    assert abs(np.sum(weights * in_p)) > 1e-5


@every_case
def test_float32_under_vmap_matches_the_reference(case):
    us, ps = np.stack([case.u, 1 - case.u]), np.stack([case.p, 0.9 * case.p])
    result = jax.jit(jax.vmap(case.run))(us, ps)
    assert result.dtype == np.float32
    assert_close(result, np.stack(list(map(case.expected, us, ps))), 1e-5)


@every_case
@pytest.mark.filterwarnings("ignore:tolerance=.* rounding the result to bfloat16")
def test_half_precision_comes_back_as_it_went_in(case):
    assert jax.eval_shape(case.run, case.u.astype(jnp.bfloat16), case.p).dtype == jnp.bfloat16
