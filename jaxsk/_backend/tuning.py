"""How loops are cut up and compiled on each kind of device."""

import functools
import threading
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax

from jaxsk._backend.one_kernel import without_one_kernel

Effort: TypeAlias = Literal["least", "hasty", "usual", "full"]


class Tuning(NamedTuple):
    """How a sum over pairs is cut up: `lanes` rows in a chunk, and so many chunks in a call."""

    lanes: int
    chunks_in_block: int


def tuning(platform: str) -> Tuning:
    """A CPU wants chunks that stay in its first cache; an accelerator, enough rows to fill it."""
    return Tuning(128, 512) if platform == "cpu" else Tuning(2**16, 16)


def compiler_options(platform: str, effort: Effort = "usual") -> dict[str, Any]:
    """XLA's options for one of our loops.

    Args:
        platform: That of the device. Only a CPU gets options.
        effort: `"least"` suits a large function of little data. `"hasty"` takes XLA's older
            emitters, which compile in half the time, but may leave a long formula such as the
            Matérn's without vector instructions. `"usual"` stays below the `"full"` level, at
            which the skew-Gaussian kernels run up to three times slower.
    """
    if platform != "cpu":
        return {}
    if effort == "least":
        return {"xla_backend_optimization_level": 0}
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if effort != "full":
        options["xla_backend_optimization_level"] = 1
    if effort == "hasty" and jax.__version__.startswith("0.10."):
        options["xla_cpu_use_fusion_emitters"] = False
    return options


class TunedJit:
    """`jax.jit` with our options for the CPU, which falls back on plain compilation.

    The options and the mark of `as_one_kernel` are XLA's internals. If a program fails with them
    and runs without, it keeps to the plain form from then on.

    Args:
        function: What to compile.
        static: How many of its first arguments are static.
        effort, platform: As for `compiler_options`. The default platform is JAX's.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        static: int = 0,
        effort: Effort = "usual",
        platform: str | None = None,
    ) -> None:
        self._function, self._static = function, range(static)
        self._effort, self._platform = effort, platform
        self._current: Callable[..., Any] | None = None  # asking for the platform starts JAX
        self._is_plain = False
        self._seen: set[tuple[Any, ...]] = set()
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        statics = arguments[: len(self._static)]
        if statics in self._seen:
            return self._call(arguments)
        with self._lock:  # two threads would compile twice
            result = self._call(arguments)
            self._seen.add(statics)
        return result

    def compiled_text(self, *arguments: Any) -> str:
        """The optimised program for these arguments, for benchmarks and tests to read."""
        return self._jitted().lower(*arguments).compile().as_text()

    def _jitted(self) -> Any:
        if self._current is None:
            options = compiler_options(self._platform or jax.default_backend(), self._effort)
            self._current = jax.jit(
                self._function, static_argnums=self._static, compiler_options=options
            )
        return self._current

    def _call(self, arguments: tuple[Any, ...]) -> Any:
        try:
            return self._jitted()(*arguments)
        except jax.errors.JaxRuntimeError:
            if self._is_plain:
                raise
        plain = jax.jit(without_one_kernel()(self._function), static_argnums=self._static)
        result = plain(*arguments)
        self._current, self._is_plain = plain, True
        return result


def tuned_jit(static: int = 0, effort: Effort = "usual") -> Callable[[Any], TunedJit]:
    """`TunedJit` as a decorator."""
    return functools.partial(TunedJit, static=static, effort=effort)
