"""How loops are cut up and compiled on each kind of device."""

import functools
import math
import threading
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax

from jaxsk._backend.disk_cache import Program, compile_afresh, keeps_programs, kept_program
from jaxsk._backend.fingerprint import fingerprint
from jaxsk._backend.memory import device_memory
from jaxsk._backend.one_kernel import without_one_kernel
from jaxsk._backend.settings import has_own_settings

Effort: TypeAlias = Literal["least", "hasty", "usual", "full", "default"]
_MATRICES = 12  # alive at once for each small system, with room to spare


class Tuning(NamedTuple):
    """How a sum over pairs is cut up: `lanes` rows in a chunk, and so many chunks in a call."""

    lanes: int
    chunks_in_block: int


def tuning(platform: str) -> Tuning:
    """A CPU wants chunks that stay in its first cache; an accelerator, enough rows to fill it."""
    return Tuning(128, 512) if platform == "cpu" else Tuning(2**16, 16)


def at_once(size: float, most: int = 2**16) -> int:
    """How many items of `size` bytes an accelerator takes in a step: an eighth of its memory."""
    return min(2 ** int(math.log2(max(device_memory() / 8 / size, 16))), most)


def sets_at_once(platform: str, members: int) -> int:
    """How many small systems the plain solver takes in a step.

    The platform `"any"` is that of derivatives of a higher order, which may run on a CPU.
    """
    return 512 if platform == "any" else at_once(_MATRICES * 8 * members**2)


def compiler_options(platform: str, effort: Effort = "usual") -> dict[str, Any]:
    """XLA's options for one of our loops.

    Args:
        platform: That of the device. Only a CPU gets options.
        effort: `"least"` suits a large function of little data. `"hasty"` takes XLA's older
            emitters, which compile in half the time, but may leave a long formula such as the
            Matérn's without vector instructions. `"usual"` stays below the `"full"` level, at
            which the skew-Gaussian kernels run up to three times slower. `"default"` sets none.
    """
    if platform != "cpu" or effort == "default":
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
    and runs without, it keeps to the plain form from then on. After `use_disk_cache`, a program
    that an earlier process compiled is loaded with no tracing.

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
        self._lock = threading.RLock()
        self._programs: dict[tuple[Any, ...], Program | None] = {}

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
            self._current = jax.jit(
                self._function, static_argnums=self._static, compiler_options=self._options()
            )
        return self._current

    def _options(self) -> dict[str, Any]:
        return compiler_options(self._platform or jax.default_backend(), self._effort)

    def _call(self, arguments: tuple[Any, ...]) -> Any:
        try:
            if keeps_programs() and has_own_settings() and not self._is_plain:
                return self._call_kept(arguments)
            return self._jitted()(*arguments)
        except jax.errors.JaxRuntimeError:
            if self._is_plain:
                raise
        plain = jax.jit(without_one_kernel()(self._function), static_argnums=self._static)
        result = plain(*arguments)
        self._current, self._is_plain = plain, True
        return result

    def _call_kept(self, arguments: tuple[Any, ...]) -> Any:
        """Through the disk cache, if the arguments are plain arrays for the first device."""
        statics = arguments[: len(self._static)]
        leaves, structure = jax.tree.flatten(arguments[len(statics) :])
        if jax.config.jax_default_device is not None or not all(map(_is_plain_array, leaves)):  # type: ignore[attr-defined]
            return self._jitted()(*arguments)
        types = tuple(map(jax.typeof, leaves))
        key = statics, structure, types, jax.config.jax_enable_x64  # type: ignore[attr-defined]
        if key not in self._programs:
            with self._lock:
                if key not in self._programs:
                    self._programs[key] = self._find(statics, structure, leaves)
        program = self._programs[key]
        return self._jitted()(*arguments) if program is None else program(leaves)

    def _find(self, statics: tuple[Any, ...], structure: Any, leaves: list[Any]) -> Program | None:
        results = []

        def flat(*leaves: Any) -> list[Any]:
            found, result = jax.tree.flatten(self._function(*statics, *structure.unflatten(leaves)))
            results.append(result)
            return found

        def compile_it() -> Program:
            compiled = compile_afresh(flat, leaves, self._options())
            return Program(compiled, results[0])

        types = [(t.shape, str(t.dtype), t.weak_type) for t in map(jax.typeof, leaves)]
        name = fingerprint(self._function, self._options(), statics, structure, types)
        return None if name is None else kept_program(name, compile_it)


def _is_plain_array(leaf: Any) -> bool:
    """Whether it is on the host or on the first device alone, and not traced."""
    if isinstance(leaf, jax.core.Tracer):
        return False
    return not isinstance(leaf, jax.Array) or leaf.devices() == {jax.local_devices()[0]}


def tuned_jit(static: int = 0, effort: Effort = "usual") -> Callable[[Any], TunedJit]:
    """`TunedJit` as a decorator."""
    return functools.partial(TunedJit, static=static, effort=effort)


def filtered_jit(function: Callable[..., Any], effort: Effort = "default") -> Callable[..., Any]:
    """`TunedJit` with all that is not an array static, since a user's class may hold anything."""

    def whole(structure: Any, others: tuple[Any, ...], arrays: Any) -> Any:
        return function(*eqx.combine(arrays, structure.unflatten(others)))

    compiled = TunedJit(whole, 2, effort)

    def call(*arguments: Any) -> Any:
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        others, structure = jax.tree.flatten(rest)
        return compiled(structure, tuple(others), arrays)

    return call
