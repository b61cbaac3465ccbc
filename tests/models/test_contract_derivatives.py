"""Every family's likelihood has exact derivatives, stays finite, and lowers for accelerators."""

import functools

import jax
import numpy as np
import pytest
from families import FAMILIES, example
from helpers import central_difference, quick_jit
from programs import check_export

import jaxsk as sk
from jaxsk._backend.tuning import tuning
from jaxsk._core.layout import Layout
from jaxsk.likelihoods.pair_terms import Rows
from jaxsk.likelihoods.pairwise_objective import block_sums

MODELS = [*FAMILIES, "StudentT/base", "MomentMatched/SkewGaussian"]


def few_pairs(model, values, h):
    """Data of four separate pairs, at the given distances."""
    count = model.n_variables
    if model.sums_squares:  # whose values all lie above `loc`
        values = model.loc + 0.1 + np.abs(values)
    cube = np.repeat(np.reshape(values, (8, 1)), count, axis=1)
    data = sk.Data(np.zeros(cube.shape), sk.Sites(x=np.arange(8)), list("ab")[:count])
    components = [np.array([0, 0, 1, 1]) % count, np.array([0, 1, 0, 1]) % count]
    return data.with_values(cube), sk.Pairs([0, 2, 4, 6], [1, 3, 5, 7], h, components=components)


ORDINARY = [0.1, 0.9, -2.0, 1.5, 3.0, 3.4, -1.2, -0.3], [0.05, 0.4, 0.2, 2.0]
# Distance 0; sites 1e-9 apart; values 50 scales out, in one tail and in both.
AWKWARD = [0.4, 0.4, 1.0, 1.5, 65.0, 66.0, -65.0, 65.0], [0.0, 1e-9, 0.1, 0.1]


def edges(model):
    """The model with its shape parameters at their limits, and with no nugget."""
    limits = {"skew": 0.0, "tail": 0.0, "df": 1e6, "nugget": 0.0}
    at = {n: v + 0 * model.params[n] for n, v in limits.items() if n in model.params}
    return [model.replace(**{name: value}) for name, value in at.items()]


# The partitioned field's own tests check its gradient, and with several knots.
@pytest.mark.parametrize("name", [name for name in MODELS if name != "PartitionedSkewT"])
def test_gradient_and_hessian_match_finite_differences(name, x64):
    model = example(name)
    layout = Layout.of(model)

    @quick_jit
    def derivatives(vector, data, pairs):
        def both(vector):
            value, gradient = jax.value_and_grad(
                lambda vector: sk.loglik(layout.model(layout.unpack(vector)), data, pairs)
            )(vector)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(both, has_aux=True)(vector)
        return value, gradient, hessian

    inputs = few_pairs(model, *ORDINARY)
    unskewed = [model.replace(skew=0 * model.skew)] if "skew" in model.params else []
    for vector in (layout.vector(each.params) for each in [model, *unskewed]):
        _, gradient, hessian = derivatives(vector, *inputs)
        slopes = [
            central_difference(lambda v, k=k: derivatives(v, *inputs)[k], vector) for k in (0, 1)
        ]
        np.testing.assert_allclose(gradient, slopes[0], rtol=1e-5, atol=1e-5)
        np.testing.assert_allclose(hessian, slopes[1], rtol=1e-5, atol=1e-5)

    for each in [model, *edges(model)]:
        found = derivatives(layout.vector(each.params), *few_pairs(model, *AWKWARD))
        assert all(np.isfinite(part).all() for part in found), each.params


@pytest.mark.parametrize("name", MODELS)
def test_float32_is_close_and_stays_finite(name):
    model = example(name)
    evaluate = quick_jit(jax.value_and_grad(sk.loglik))
    value, _ = evaluate(model, *few_pairs(model, *ORDINARY))
    assert value.dtype == np.float32
    with jax.enable_x64():
        assert value == pytest.approx(
            float(quick_jit(sk.loglik)(model, *few_pairs(model, *ORDINARY))), 1e-4
        )
    for each in [model, *edges(model)]:
        found = evaluate(each, *few_pairs(model, *AWKWARD))
        assert all(np.isfinite(part).all() for part in jax.tree.leaves(found)), each.params


@pytest.mark.parametrize("name", MODELS)
def test_value_and_gradient_lower_for_accelerators(name, x64):
    model = example(name)
    layout, shape = Layout.of(model), (1, tuning("gpu").chunks_in_block, tuning("gpu").lanes)
    column, index = (jax.ShapeDtypeStruct(shape, dtype) for dtype in (np.float32, np.int32))
    block = Rows(
        column, column, column, None, None, (index,) * 2 if model.is_multivariate else None
    )
    kernel = jax.jit(functools.partial(block_sums, layout, False, "gpu"))
    params = jax.tree.map(np.float32, model.params)
    exported = jax.export.export(kernel, platforms=["cuda", "tpu"])(params, block, np.ones(1, "i"))
    assert exported.out_avals[0].dtype == np.float32
    assert "callback" not in exported.mlir_module()
    wide = jax.tree.map(lambda x: x.update(dtype=float) if x.dtype == np.float32 else x, block)
    check_export(kernel, model.params, wide, np.ones(1, "i"))
