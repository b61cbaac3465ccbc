"""How loops are cut up and compiled on each kind of device."""

from typing import Any, NamedTuple


class Tuning(NamedTuple):
    """How the sum is cut up and compiled on one kind of device."""

    lanes: int
    chunks_in_block: int
    compiler_options: dict[str, Any]


def tuning(platform: str) -> Tuning:
    """A CPU wants chunks that stay in its first cache; an accelerator, enough rows to fill it."""
    if platform == "cpu":
        # At higher levels the skew-Gaussian kernels run up to three times slower.
        options = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 1}
        return Tuning(128, 512, options)
    return Tuning(2**16, 16, {})
