"""Whole processes, against one that imports JAX and runs one operation."""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import DATA, ROOT, best_times, has_data, table

FILE = "australia_tmax_paper.csv"
MODEL = (
    "--value tmax --lon lon --lat lat --model student-t --correlation exponential --cutoff 150 "
    "--fix df=4 --fix nugget=0"
)


def python(cache, *arguments):
    """With bytecode, as after an installation. With no `cache`, that of compiled code is empty."""
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"XDG_CACHE_HOME": str(cache or empty)}
        for name in "JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE":
            environment.pop(name, None)
        command = [sys.executable, *map(str, arguments)]
        subprocess.run(command, cwd=ROOT, env=environment, check=True, capture_output=True)


def run():
    if not has_data(FILE):
        return
    with tempfile.TemporaryDirectory() as name:
        kept, fit = Path(name), ["-m", "jaxsk", "fit", DATA / FILE, *MODEL.split()]
        python(kept, *fit, "--save", kept / "fit.jaxsk")  # a grid has no covariate
        fit += ["--covariates", "geomtemp"]
        predict = ["-m", "jaxsk", "predict", kept / "fit.jaxsk", "--grid", 100, "--out"]
        jobs = {
            "JAX and one operation": (None, "-c", "import jax.numpy as j; float(j.ones(3).sum())"),
            "`jaxsk --help`": (kept, "-m", "jaxsk", "--help"),
            "`import jaxsk`": (kept, "-c", "import jaxsk"),
            "`from jaxsk import fit`": (kept, "-c", "from jaxsk import fit"),
            "`jaxsk fit`, cache filled": (kept, *fit),
            "`jaxsk fit`, cache empty": (None, *fit),
            "`jaxsk predict --grid 100`, cache filled": (kept, *predict, kept / "map.csv"),
        }
        times = best_times(*(functools.partial(python, *job) for job in jobs.values()), rounds=5)
    rows = ((job, time, time / times[0]) for job, time in zip(jobs, times, strict=True))
    table(("Process", "Seconds", "Ratio"), rows)
