"""How often each function calls on its device at a million sites, and fetches from it.

    python -m benchmarks.dispatches [SITES]

The counts come from JAX's profiler, so they include every eager operation. On a CPU it runs the
programs of a GPU, slowly. Each job runs once before, and its numbers are compared with the CPU's.
"""

import contextlib
import os
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxsk as sk
from benchmarks.common import table
from benchmarks.speed.scale import columns
from jaxsk._backend.settings import own_settings
from jaxsk.fitting.fit import set_up

GAUSSIAN = sk.Gaussian(sk.Exponential(3.0), loc=10.0, scale=2.0, nugget=0.1)
STUDENT = sk.StudentT(sk.Exponential(3.0), loc=10.0, scale=2.0, nugget=0.1, df=4.0)
GAMMA = sk.Copula(sk.Exponential(3.0), sk.margins.Gamma(loc=2.3, concentration=20.0), nugget=0.1)
NEIGHBORS = 20


@contextlib.contextmanager
def views_counted():
    """NumPy reads a CPU's array in place, which the profiler does not see."""
    views = []

    def counting(convert):
        def wrapped(array, *arguments, **keywords):
            if isinstance(array, jax.Array):
                views.append(array.shape)
            return convert(array, *arguments, **keywords)

        return wrapped

    with mock.patch.multiple(np, asarray=counting(np.asarray), array=counting(np.array)):
        yield views


def counted(job):
    """Its result, and how many programs it launched and arrays it read."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level, options.host_tracer_level = 0, 1
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options), views_counted() as views:
            result = job()
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    lines = (line for plane in profile.planes for line in plane.lines)
    names = [event.name for line in lines for event in line.events]
    launches = sum(name.endswith("ExecuteHelperOnSingleDevice") for name in names)
    return result, launches, names.count("np.asarray(jax.Array)") + len(views)


def evaluation(model, data, pairs, likelihood):
    """Value, gradient and information, as a step of a fit asks for them."""
    problem, _ = set_up(model, data, pairs, (), likelihood)

    def job():
        objective = problem.objective
        fresh = objective.over(objective.blocks) if hasattr(objective, "over") else objective
        found = fresh(problem.model.params)
        return np.append(found.loglik, found.gradient)

    return job


def jobs(n):
    x, y, z = columns(n)
    data = sk.Data(np.abs(z), sk.Sites(x=x, y=y))
    targets, pairs = sk.Sites(x=x + 0.3, y=y), sk.Nearest(10).select(data)
    varying = STUDENT.replace(scale=sk.Linear("x", coefficients=[0.7, 1e-4]))
    near, key = sk.Nearest(NEIGHBORS), jax.random.key(0)
    return {
        "A pairwise evaluation, t": lambda: evaluation(STUDENT, data, pairs, "pairwise"),
        "The same, with a surface": lambda: evaluation(varying, data, pairs, "pairwise"),
        "The same, gamma copula": lambda: evaluation(GAMMA, data, pairs, "pairwise"),
        "A Vecchia evaluation": lambda: evaluation(GAUSSIAN, data, near, "vecchia"),
        "`loglik`, t": lambda: lambda: np.asarray(sk.loglik(STUDENT, data, pairs)),
        "Kriging at as many targets": lambda: (
            lambda: sk.predict(GAUSSIAN, data, targets, neighbors=NEIGHBORS).mean
        ),
        "`simulate`, t": lambda: (
            lambda: sk.simulate(STUDENT, data.sites, key=key, neighbors=NEIGHBORS).values
        ),
    }


def rows(n):
    for name, make in jobs(n).items():
        os.environ["JAXSK_PLATFORM"] = jax.default_backend().replace("cpu", "gpu")
        job = make()
        job()
        found, launches, reads = counted(job)
        os.environ["JAXSK_PLATFORM"] = "cpu"
        with jax.default_device(jax.devices("cpu")[0]):
            expected = make()()
        gap = np.abs(found - expected).max() / np.abs(expected).max()
        yield name, launches, reads, f"{gap:.0e}"


if __name__ == "__main__":
    with own_settings():
        header = "Job", "Launches", "Arrays read", "Difference from the CPU's path"
        table(header, rows(int(sys.argv[1]) if sys.argv[1:] else 1_000_000))
