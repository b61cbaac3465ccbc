"""Value and gradient of each family, as `fit` evaluates them, against the baseline's value."""

import collections
import functools
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxsk as sk
from benchmarks import baseline
from benchmarks.common import ROOT, best_times, scattered, table, timed
from jaxsk._backend.devices import Devices
from jaxsk._backend.tuning import compiler_options, tuning
from jaxsk._core.layout import Layout
from jaxsk.likelihoods import pairwise_objective
from jaxsk.likelihoods.pairwise_objective import PairwiseObjective
from jaxsk.special import elementary

COMMON, LENGTHSCALE = {"loc": 0.1, "scale": 1.1, "nugget": 0.1}, 3.0
AGAINST_BASELINE = {  # with the target
    "Gaussian": ({}, 4),
    "StudentT": ({"df": 5.0}, 4),
    "SkewGaussian": ({"skew": 0.8}, 3),
    "TukeyH": ({"tail": 0.1}, 4),
    "TwoPieceGaussian": ({"skew": 0.3}, 4),
    "TwoPieceTukeyH": ({"skew": 0.3, "tail": 0.1}, 4),
}


def family(name, latent=None, **own):
    return getattr(sk, name)(latent or sk.Exponential(LENGTHSCALE), **COMMON, **own)


def evaluation(model, data, pairs):
    """The seconds that it takes to set up and compile, and the function that a fit calls."""

    def set_up():
        objective = PairwiseObjective(model, Layout.of(model), data, pairs)
        objective(model.params)
        return objective

    seconds, objective = timed(set_up)
    return seconds, functools.partial(objective, model.params)


def against_baseline(data, small, large):
    for name, (own, target) in AGAINST_BASELINE.items():
        row, compile_times = [name], []
        for pairs in (small, large):
            z1, z2, h = data.values[pairs.i], data.values[pairs.j], pairs.distance

            def theirs(name=name, own=own, z1=z1, z2=z2, h=h):
                return baseline.loglik(name, z1, z2, np.exp(-h / LENGTHSCALE), **COMMON, **own)

            seconds, ours = evaluation(family(name, **own), data, pairs)
            assert abs(ours().loglik / theirs() - 1) < 1e-6, name
            compile_times.append(seconds)
            slow, fast = (1e9 * t / len(pairs) for t in best_times(theirs, ours))
            row += [slow, fast, slow / fast]
        yield [*row, target, compile_times[0]]


def against_t(data, pairs):
    t = evaluation(family("StudentT", df=5.0), data, pairs)[1]
    for label, model, target in [
        ("t, Matérn, free smoothness", family("StudentT", sk.Matern(2.0, 0.8), df=5.0), 2),
        ("t, Wendland, free smoothness", family("StudentT", sk.Wendland(9.0, 0.7), df=5.0), 2),
        ("TukeyGH", family("TukeyGH", skew=0.5, tail=0.1), ""),
        ("TwoPieceT", family("TwoPieceT", skew=0.3, df=5.0), ""),
        ("t, nugget on the base", family("StudentT", df=5.0, nugget_on="base"), ""),
        ("SkewT", family("SkewT", skew=0.5, df=5.0), 300),
    ]:
        seconds, ours = evaluation(model, data, pairs)
        plain, other = best_times(t, ours)
        yield label, 1e9 * other / len(pairs), other / plain, target, seconds


def count_calls(model, data, pairs):
    """How many exponentials, logarithms and roots the compiled kernel takes for each pair."""
    jax.clear_caches()
    pairwise_objective._kernel.cache_clear()
    with mock.patch.object(elementary, "_log_series", lambda x, shift: jnp.log(x + shift)):
        text = PairwiseObjective(model, Layout.of(model), data, pairs).compiled_text()
    jax.clear_caches()
    pairwise_objective._kernel.cache_clear()
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M))
    lanes = tuning(jax.default_backend()).lanes

    def count(name):
        calls = collections.Counter()
        for line in bodies[name].splitlines():
            calls.update(re.findall(rf"\[{lanes}\]\S* r?(exponential|log|sqrt)\(", line))
            trips = re.search(r"known_trip_count\W+n\W+(\d+)", line)
            for inner in re.findall(r"(?:calls|body|to_apply)=%([\w.-]+)", line):
                calls.update(
                    {k: n * int(trips[1] if trips else 1) for k, n in count(inner).items()}
                )
        return calls

    return count(re.search(r"ENTRY %(\S+)", text)[1])


def cost_of(function):
    """The seconds that one call adds to a loop on one core."""
    x, options = jnp.linspace(0.1, 3, 1024), compiler_options(jax.default_backend())

    def loop(f):
        def repeat(x):
            return jax.lax.fori_loop(0, 1000, lambda k, total: total + f(x + k * 1e-3), x)

        compiled = jax.jit(repeat, compiler_options=options)
        return lambda: compiled(x).block_until_ready()

    with_it, without = best_times(loop(function), loop(lambda x: x))
    return (with_it - without) / (1000 * len(x))


def against_floor(data, pairs):
    functions = {"exponential": jnp.exp, "log": elementary.log1p_nonnegative, "sqrt": jnp.sqrt}
    costs = {name: cost_of(function) for name, function in functions.items()}
    owns = {name: own for name, (own, _) in AGAINST_BASELINE.items()}
    owns |= {"TwoPieceT": {"skew": 0.3, "df": 5.0}, "SkewT": {"skew": 0.5, "df": 5.0}}
    times = {}
    for name, own in owns.items():
        some = pairs[:4096] if name == "SkewT" else pairs
        with mock.patch.object(Devices, "n_threads", 1):
            times[name] = best_times(evaluation(family(name, **own), data, some)[1])[0] / len(some)
    for name, own in owns.items():
        calls = count_calls(family(name, **own), data, pairs)
        floor = sum(calls[each] * cost for each, cost in costs.items())
        yield (
            name,
            *map(calls.__getitem__, costs),
            1e9 * floor,
            1e9 * times[name],
            times[name] / floor,
        )


def gaussian_limit(data, sizes):
    """What the Gaussian's target leaves for an evaluation, beside the parts of one."""
    model = family("Gaussian")
    for pairs in sizes:
        z1, z2, h = data.values[pairs.i], data.values[pairs.j], pairs.distance

        def theirs(z1=z1, z2=z2, h=h):
            return baseline.loglik("Gaussian", z1, z2, np.exp(-h / LENGTHSCALE), **COMMON)

        value = PairwiseObjective(model, Layout.of(model, model.params), data, pairs)
        slow, *ours = best_times(
            theirs,
            evaluation(model, data, pairs[:128])[1],
            functools.partial(value, model.params),
            evaluation(model, data, pairs)[1],
        )
        yield len(pairs), *(1e6 * seconds for seconds in (slow / 4, *ours))


def draw(rows, sizes):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
    at = np.arange(len(rows))
    for shift, column, size, colour in zip(
        (-0.2, 0.2), (3, 6), sizes, ("#9ecae1", "#2171b5"), strict=True
    ):
        bars = ax.barh(at + shift, [row[column] for row in rows], 0.38, color=colour)
        bars.set_label(f"{size:,} pairs")
        ax.bar_label(bars, fmt="%.1f×", padding=2, fontsize=8)
    ax.set_yticks(at, [row[0] for row in rows])
    ax.set_xlabel("The baseline's time for the value, over ours for value and gradient")
    ax.invert_yaxis()
    ax.margins(x=0.1)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    figure.savefig(ROOT / "docs" / "evidence" / "speed.png", dpi=130)


def run():
    pairwise_objective._kernel.cache_clear()  # so that compile times are those of a first fit
    data = scattered(family("Gaussian"), 100_000)  # in far tails the baseline underflows
    large = sk.Nearest(10).select(data)
    small = large[:35_000]
    print(f"Wall time in ns a pair, at {len(small):,} and then at {len(large):,} pairs.\n")
    with jax.enable_x64():
        header = "Family", *["Baseline", "jaxsk", "Ratio"] * 2, "Target", "Compile, s"
        draw(table(header, against_baseline(data, small, large)), (len(small), len(large)))
        table(("Model", "ns", "Over t", "At most", "Compile, s"), against_t(data, small))
        header = "Family", "exp", "log", "sqrt", "Floor, ns", "Kernel on one core, ns", "Ratio"
        table(header, against_floor(data, large[:65_536]))
        header = "Pairs", "Target, µs", "A call on 128 pairs", "Value alone", "With gradient"
        table(header, gaussian_limit(data, (small, large)))


def sphere():
    """Table 1 of Alegría et al. (2017): the bivariate skew-Gaussian within 0.25 radians."""
    model = sk.MultivariateSkewGaussian(sk.Exponential([0.05, 0.25 / 3]), skew=[1, 2], cross=0.5)

    def rows():
        for n, published in {1000: 0.016, 4000: 0.254, 16_000: 3.753}.items():
            u, v = np.random.default_rng(0).random((2, n // 2))
            sites = sk.Sites(lon=360 * u, lat=np.degrees(np.arcsin(2 * v - 1)), radius=1.0)
            data = sk.simulate(model, sites, key=jax.random.key(0))
            pairs = sk.Cutoff(0.25).select(data)
            with jax.enable_x64():
                (seconds,) = best_times(evaluation(model.for_variables(2), data, pairs)[1])
            yield n, len(pairs), seconds, published

    table(("Observations", "Pairs", "Value and gradient, s", "Published value, s"), rows())
