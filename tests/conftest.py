import contextlib
import gc
import importlib.metadata
import os
import tempfile
from pathlib import Path

# Tests run in several processes already, and idle BLAS threads spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Compiling is most of the suite's time. The older emitters halve it, and no optimisation saves a
# quarter more. The package's own loops set their own level, and the test of the wheel runs without
# these flags.
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _flags = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0"
    os.environ.setdefault("XLA_FLAGS", _flags)
# The processes of one run share what they compile. A size limit makes JAX lock the files.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxsk-tests-", ignore_cleanup_errors=True)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
    os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = str(2**31)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.25"
# Tracing makes many objects and few cycles.
gc.set_threshold(100_000, 20, 100)

import jax
import pytest
from hypothesis import HealthCheck, settings
from shapes import shapes_checked

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    """Float64 for `pair_logpdf`, `loglik` and `special`. The verbs must not need it."""
    with jax.enable_x64():
        yield


@pytest.fixture(autouse=True)
def _check_shapes(request):
    """In the tests of models and correlations, their annotations must be true."""
    is_checked = request.path.parent.name in ("models", "correlations")
    with shapes_checked() if is_checked else contextlib.nullcontext():
        yield


@pytest.fixture(autouse=True)
def _drop_compiled_code():
    """Each compiled kernel takes memory maps, of which Linux allows a process about 65,000."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()
