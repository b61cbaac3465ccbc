"""The steps of a user's Optax optimiser, in one round of a minimisation."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array

from jaxsk._core.arguments import expect
from jaxsk._core.errors import InputError
from jaxsk.fitting.optimizer.coordinates import Vector
from jaxsk.fitting.optimizer.steppers import Point, Round

_TRIAL_STEPS = 1000  # in which an optimiser with labels must move every parameter


def as_optimizer(optimizer: Any) -> optax.GradientTransformation:
    """What `fit` was given, which may also be a wrapper such as `optax.MultiSteps`."""
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        expect(optimizer, optax.GradientTransformation, "optax.adam(0.05)")
    if isinstance(optimizer, optax.GradientTransformation):
        return optimizer
    return optax.GradientTransformation(optimizer.init, optimizer.update)


class _NeedsValuesError(Exception):
    """An optimiser asked for the function while it was being compiled."""


@dataclasses.dataclass(frozen=True)
class _Form:
    """How an optimiser wants to see the whitened coordinates w.

    Attributes:
        names: The name and the length of each part, if it wants a dict by parameter.
        looks_ahead: Whether it keeps slow coordinates beside them, as `optax.lookahead` does.
    """

    names: tuple[tuple[str, int], ...] = ()
    looks_ahead: bool = False

    def tree(self, vector: Any) -> Any:
        if not self.names:
            return vector
        parts = jnp.split(vector, np.cumsum([size for _, size in self.names])[:-1])
        return {name: part for (name, _), part in zip(self.names, parts, strict=True)}

    def vector(self, tree: Any) -> Any:
        return jnp.concatenate([tree[name] for name, _ in self.names]) if self.names else tree

    def params(self, w: Any) -> Any:
        """From the fast coordinates and any slow ones, which are the rows of w."""
        trees = [self.tree(row) for row in w]
        return optax.LookaheadParams(*trees) if self.looks_ahead else trees[0]

    def rows(self, updates: Any) -> Array:
        """The inverse of `params`."""
        return jnp.stack(
            [self.vector(each) for each in (updates if self.looks_ahead else [updates])]
        )


class OptaxStepper:
    """The steps of the user's optimiser, shortened only to stay finite and inside the box."""

    def __init__(self, frame: Round, optimizer: Any, sizes: Mapping[str, int]) -> None:
        self._frame, self._optimizer = frame, optimizer
        self._form = _form_of(optimizer, tuple(sizes.items()))
        self._w = np.zeros((2 if self._form.looks_ahead else 1, len(frame.basis)))
        self._state = optimizer.init(self._form.params(jnp.asarray(self._w)))
        self.is_spent, self._searches = False, False

    def step(self, point: Point) -> Point | None:
        dw = np.asarray(self._update(point))
        if not np.isfinite(dw).all():
            return None
        if not dw.any() and not self._searches:  # as while it gathers gradients
            return point
        direction = self._frame.basis @ dw[0]
        to_bound, to_stride = self._frame.reach(point, direction)
        for length in min(1.0, to_bound, to_stride) * 0.25 ** np.arange(20):
            trial = self._frame.move(point, length * direction)
            if trial is not None:
                self._w = self._w + length * dw
                self.is_spent = length == to_bound or self._frame.is_far(trial)
                self.is_spent |= self._searches and (length < 1 or trial.loss >= point.loss)
                return trial
        return None

    def _update(self, point: Point) -> Array:
        static = self._optimizer, self._form
        inputs = self._frame.basis.T @ point.gradient, self._state, self._w, point.loss
        if not self._searches:
            try:
                dw, self._state = _compiled_update(*static, _refuse, *inputs)
                return dw
            except _NeedsValuesError:
                self._searches = True
        with jax.disable_jit():  # a line search calls the likelihood, which runs on the host
            dw, self._state = _update(*static, self._loss(), *jax.device_put(inputs))
        return dw

    def _loss(self) -> Callable[[Array], Array]:
        """The loss as a function of w that JAX can differentiate. Outside the box it is flat."""
        frame = self._frame

        def evaluate(w: Array) -> tuple[Array, Vector]:
            at = frame.origin.at + frame.basis @ np.asarray(w)
            inside = np.clip(at, frame.lower, frame.upper)
            with jax.disable_jit(False):
                point = frame.function(inside)
            if point is None:
                return jnp.asarray(jnp.inf), np.zeros_like(at)
            return jnp.asarray(point.loss), frame.basis.T @ (point.gradient * (at == inside))

        def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            value, gradient = evaluate(*primals)
            return value, gradient @ tangents[0]

        loss = jax.custom_jvp(lambda w: evaluate(w)[0])
        loss.defjvp(rule)
        return loss


@functools.lru_cache(maxsize=32)
def _form_of(optimizer: Any, sizes: tuple[tuple[str, int], ...]) -> _Form:
    """The simplest form in which the optimiser can take a step. Refuses one that has none."""
    count = sum(size for _, size in sizes)
    for looks_ahead, names in itertools.product((False, True), ((), sizes)):
        form, w = _Form(names, looks_ahead), jnp.zeros((2 if looks_ahead else 1, count))
        try:
            state = jax.eval_shape(optimizer.init, form.params(w))
            step = functools.partial(_update, optimizer, form, jnp.sum)
            jax.eval_shape(step, w[0], state, w, 0.0)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            if not looks_ahead:
                cause = error
        else:
            _refuse_frozen(optimizer, form, w)
            return form
    raise InputError(
        f"The optimizer cannot step ({cause!s:.120}). It gets one vector or, if it has labels, "
        f"a dict with the keys {', '.join(name for name, _ in sizes)}: label each of those."
    ) from cause


def _refuse_frozen(optimizer: Any, form: _Form, w: Array) -> None:
    """Whitening mixes the parameters, so that one with no steps of its own would still drift."""
    if not form.names:
        return

    def step(state: Any, _: None) -> tuple[Any, Array]:
        dw, state = _update(optimizer, form, jnp.sum, jnp.ones_like(w[0]), state, w, jnp.zeros(()))
        return state, dw[0]

    steps = lax.scan(step, optimizer.init(form.params(w)), length=_TRIAL_STEPS)[1]
    frozen = [name for name, moves in form.tree(jnp.any(steps, axis=0)).items() if not moves.any()]
    if frozen:
        raise InputError(f"The optimizer never moves {', '.join(frozen)}: name such in fixed=.")


def _update(
    optimizer: Any, form: _Form, loss: Callable, gradient: Array, state: Any, w: Array, value: Array
) -> tuple[Array, Any]:
    gradient = form.tree(gradient)
    extra = {"value": value, "grad": gradient, "value_fn": lambda tree: loss(form.vector(tree))}
    update = optax.with_extra_args_support(optimizer).update
    updates, state = update(gradient, state, form.params(w), **extra)
    return form.rows(updates), state


_compiled_update = jax.jit(_update, static_argnums=(0, 1, 2))


def _refuse(w: Array) -> Array:
    raise _NeedsValuesError
