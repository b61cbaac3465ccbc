"""The record of a posterior from `fit_extremes`."""

import dataclasses
from typing import Any

import numpy as np

from jaxsk._core.errors import InputError
from jaxsk.bayes.partitioned import ExtremesPosterior
from jaxsk.bayes.partitioned.checkpoint import Checkpoint
from jaxsk.bayes.partitioned.checks import check_model
from jaxsk.bayes.partitioned.run import LEAST_DRAWS, States
from jaxsk.data import Data
from jaxsk.data.binding import bind_to_data
from jaxsk.io.records import Encoder, check_types

_TYPES: dict[str, Any] = {"data": Data, "threshold": float | None, "persistence": dict | None}
_TYPES |= {"fixed": tuple, "notes": tuple, "priors": dict, "stats": dict, "warmup": int}


def encode_posterior(posterior: ExtremesPosterior, encoder: Encoder) -> dict[str, Any]:
    """Its fields, and the `names` of the columns of its entries."""
    states: Any = posterior.states._asdict()
    checkpoint: Any = posterior.checkpoint and posterior.checkpoint._asdict()
    record = encoder.arguments(dataclasses.replace(posterior, states=states, checkpoint=checkpoint))
    return record | {"names": list(posterior.names)}


def build_posterior(
    *, names: Any, states: Any, checkpoint: Any = None, **fields: Any
) -> ExtremesPosterior:
    """From the decoded record, whose parts must belong together."""
    checkpoint = None if checkpoint is None else Checkpoint(**checkpoint)
    posterior = ExtremesPosterior(**fields, states=States(**states), checkpoint=checkpoint)
    check_types(posterior, _TYPES | {"entries": np.ndarray})
    data = posterior.data
    model: Any = bind_to_data(posterior.model, data)
    check_model(model, data, autoregressive=False)
    (chains, draws, size), (rows, sigma, *_) = posterior.entries.shape, posterior.states
    cells = len(rows), data.n_replicates, model.knots if model.is_partitioned else 1
    hidden = posterior.n_censored + data.n_missing
    shapes = [cells[:1], cells, cells, (*cells, data.sites.space.dim), (len(rows), hidden)]
    agree = (
        names == posterior.names
        and size == len(names)
        and draws >= LEAST_DRAWS
        and [part.shape for part in posterior.states] == shapes
        and all(each.shape == (chains, draws) for each in posterior.stats.values())
        and all(np.isfinite(part).all() for part in (posterior.entries, *posterior.states))
        and rows.dtype.kind == "i"
        and 0 <= rows.min() <= rows.max() < chains * draws
        and sigma.min() > 0
        and (checkpoint is None or _is_sound(checkpoint, posterior, model))
    )
    if not agree:
        raise InputError("the draws do not belong to the model and the data")
    for extreme in (np.min, np.max):
        drawn = posterior.samples.items()
        model.replace(**{n: extreme(x, axis=0) for n, x in drawn if n in model.params})
    str(posterior.summary()).encode()  # JSON can hold text that no stream takes
    return posterior


def _is_sound(checkpoint: Checkpoint, posterior: ExtremesPosterior, model: Any) -> bool:
    """Whether these chains could be those of the posterior."""
    (chains, _, size), (kept, days, knots) = posterior.entries.shape, posterior.states.sigma.shape
    axes = len(model.region.limits) if model.is_partitioned else 1
    hidden = posterior.states.imputed.shape[1]
    cells = [(knots, days), (knots, days), (knots, axes, days)]
    shapes = [
        (chains, *each) for each in [(2,), (size,), *cells, (hidden,), (), (size, size), (2,)]
    ]
    *arrays, priors, keep = checkpoint
    signed = checkpoint.seeds, checkpoint.u, checkpoint.unit, checkpoint.stiffness
    return (
        [np.shape(part) for part in arrays] == shapes
        and all(np.isfinite(part).all() for part in arrays)
        and all(part.min() >= 0 for part in signed)
        and min(checkpoint.a.min(), checkpoint.step.min()) > 0
        and checkpoint.unit.max() <= 1
        and checkpoint.seeds.dtype.kind == "i"
        and isinstance(priors, np.ndarray)
        and isinstance(keep, int)
        and keep > 0
        and kept % chains == 0
    )
