"""Reference tables, real data and comparisons that tests share."""

import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("JAXSK_DATA", ROOT.parent / "shared" / "data"))


def reference(name):
    return pd.read_csv(ROOT / "tests" / "reference" / f"{name}.csv")


def data_file(name):
    if not (DATA / name).exists():
        pytest.skip(f"{name} may not be redistributed: set JAXSK_DATA to the folder that holds it")
    return DATA / name


def error(ours, theirs):
    """The largest |ours − theirs| / max(1, |theirs|). A NaN fails any comparison with it."""
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    return np.max(np.abs(ours - theirs) / np.maximum(1, np.abs(theirs)))


def central_difference(function, x, step=1e-5):
    """The derivatives of `function` in each entry of the vector `x`, along a last axis."""
    x = np.asarray(x, float)
    steps = step * np.eye(len(x))
    slopes = [(np.asarray(function(x + e)) - function(x - e)) / (2 * step) for e in steps]
    return np.stack(slopes, axis=-1)


def quick_jit(function):
    """For a large function of a few numbers: compiles several times sooner, and runs slower."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})
