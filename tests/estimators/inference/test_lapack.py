import jax
import jax.numpy as jnp
import numpy as np

from estimators.inference.linalg import solve


def total(scale):
    return solve(scale * jnp.eye(12), jnp.ones(12)).sum()


def test_a_batch_of_large_solves_has_the_right_values_and_gradients():
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(total)))(np.array([1.0, 2.0]))
    np.testing.assert_allclose([values, gradients], [[12, 6], [-12, -3]])


def test_the_batch_is_a_loop_on_a_cpu_only():
    def loops(platform):
        lowered = jax.export.export(jax.jit(jax.vmap(total)), platforms=[platform])(np.ones(3))
        return "stablehlo.while" in lowered.mlir_module()

    assert loops("cpu")
    assert not loops("cuda")
