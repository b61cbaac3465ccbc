"""Timing, tables and data for the benchmarks."""

import os
import re
import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxsk as sk

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("JAXSK_DATA", ROOT.parent / "shared" / "data"))


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def clocked(function, *arguments, **keywords):
    """The result of a call, and its wall and CPU times as the cells of a table."""
    cpu = time.process_time()
    wall, result = timed(lambda: function(*arguments, **keywords))
    return result, {"wall (s)": wall, "CPU (s)": time.process_time() - cpu}


def peak_gigabytes():
    """The most memory that this process has held, or that its parent had when it started."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def own_peak_gigabytes():
    """The same on Linux, without the parent's."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


def best_times(*functions, rounds=3, seconds=0.15):
    """The least wall time of each function, in turns, so that all meet the same machine."""
    best = [np.inf] * len(functions)
    for _ in range(rounds):
        for k, function in enumerate(functions):
            end = time.perf_counter() + seconds
            while True:
                best[k] = min(best[k], timed(function)[0])
                if time.perf_counter() > end:
                    break
    return best


def table(header, rows):
    """Prints each row as soon as it is measured, and returns them all."""
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    done = []
    for row in rows:
        print("| " + " | ".join(map(_cell, row)) + " |", flush=True)
        done.append(row)
    print()
    return done


def _cell(value):
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def has_data(name):
    if not (DATA / name).exists():
        print(f"Skipped: {name} is not in JAXSK_DATA.")
    return (DATA / name).exists()


def precipitation():
    return sk.read_csv(DATA / "us_precip_anomalies.csv", value="anomaly", x="x_km", y="y_km")


def scattered(model, n, seed=0, draws=None):
    """A draw of the model at n uniform sites, one to a unit of area."""
    x, y = np.sqrt(n) * np.random.default_rng(seed).random((2, n))
    return sk.simulate(model, sk.Sites(x=x, y=y), key=jax.random.key(seed), draws=draws)
