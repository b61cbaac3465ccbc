"""The likelihood of every margin and max-stable field lowers for CUDA and TPU."""

import functools

import jax
import numpy as np
import pytest
from margin_examples import MARGINS, example
from programs import check_export

import jaxsk as sk
from jaxsk._core.layout import Layout
from jaxsk.likelihoods.varying.sums import varying_pair_sums

LATENT = sk.Exponential(2.0)
MODELS = {name: sk.Copula(LATENT, example(name)) for name in MARGINS} | {
    "BrownResnick": sk.BrownResnick(LATENT),
    "ExtremalT": sk.ExtremalT(LATENT, df=3.0),
}


@pytest.mark.parametrize("name", MODELS)
def test_value_and_gradient_in_both_precisions(name):
    model, data = MODELS[name], sk.Data([1.0, 1.0, 1.0], sk.Sites(x=np.arange(3.0)))
    sums = jax.jit(functools.partial(varying_pair_sums, False, Layout.of(model), "gpu"))
    for is_float64 in True, False:
        with jax.enable_x64(is_float64):
            check_export(sums, model.params, data, sk.Cutoff(np.inf).select(data))
