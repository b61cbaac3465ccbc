"""Results saved to one file, and loaded again."""

import dataclasses
import inspect
import os
import warnings
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxsk._backend.settings import own_settings
from jaxsk._core.arguments import as_count, as_list, expect
from jaxsk._core.errors import InputError, InputWarning, unknown_name
from jaxsk._core.files import as_path, atomic_path
from jaxsk._core.modules import check_names
from jaxsk.bayes.partitioned import ExtremesPosterior
from jaxsk.data import Data
from jaxsk.data.binding import bind_to_data
from jaxsk.fitting import FitResult
from jaxsk.gis.extra import MissingExtra
from jaxsk.io.archive import Refusal, read_archive, write_archive
from jaxsk.io.posteriors import build_posterior, encode_posterior
from jaxsk.io.records import Decoder, Encoder, check_types
from jaxsk.likelihoods.loglik import LIKELIHOODS
from jaxsk.likelihoods.pair_terms import check_pairs
from jaxsk.pairs import Pairs
from jaxsk.selection import AutoResult
from jaxsk.selection.calibration import Calibration


def save(result: FitResult | AutoResult | ExtremesPosterior, path: Any) -> None:
    """Writes a result to a zip file, which `load` reads in this and every later release.

    The file holds the data too, and no code. If the save fails, an older file stays whole.

    Args:
        result: What `fit`, `auto` or `fit_extremes` returned.
        path: The file, whose name by custom ends in `.jaxsk`.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> result = sk.fit(sk.Gaussian(sk.Exponential()), data)
        >>> sk.save(result, "fit.jaxsk")
    """
    encoder = Encoder()
    if isinstance(result, ExtremesPosterior):
        kind, record = "extremes", encode_posterior(result, encoder)
    elif isinstance(result, AutoResult):
        kind, record = "auto", encoder.arguments(dataclasses.replace(result, results=()))
        record["fits"] = [
            encoder.arguments(each, f"fits.{k}") for k, each in enumerate(result.results)
        ]
        del record["results"]
    else:
        expect(result, FitResult, "fit(model, data) or as_result(model, data)")
        kind, record = "fit", encoder.arguments(result)
    if not isinstance(result, AutoResult):
        _check_rebuilt(result.model, record["model"], Decoder(encoder.arrays, encoder.own_classes))
    with atomic_path(path) as temporary:
        write_archive(temporary, {"kind": kind, "result": record}, encoder.arrays)


def load(path: Any, classes: Iterable[Any] = (), *, max_bytes: int | None = None) -> Any:
    """Reads a result that `save` wrote. A file that is cut short, altered or too new is refused.

    Args:
        path: A local file.
        classes: Your own families, margins and correlations that the result uses, and the
            classes and functions in its networks. Nothing is ever imported or run because a file
            names it.
        max_bytes: How much the file may unpack to: by default 16 MiB or 20 times its size,
            whichever is more. `save` does not compress, so that its files always fit.

    Returns:
        The `FitResult`, `AutoResult` or `ExtremesPosterior`, with its data.

    Example:
        >>> sites = sk.Sites(x=np.arange(200.0))
        >>> data = sk.simulate(sk.Gaussian(sk.Exponential(3.0)), sites, key=jax.random.key(0))
        >>> result = sk.fit(sk.Gaussian(sk.Exponential()), data)
        >>> sk.save(result, "fit.jaxsk")
        >>> sk.load("fit.jaxsk").loglik == result.loglik
        True
    """
    file, own = as_path(path), as_list(classes)
    if not all(
        isinstance(kind, type) or inspect.isroutine(kind) or hasattr(kind, "__wrapped__")
        for kind in own
    ):
        raise InputError("classes takes the classes themselves, as in classes=[MyField].")
    limit = None if max_bytes is None else as_count(max_bytes, "max_bytes")
    try:
        if not os.path.isfile(file):
            raise Refusal("is not a file: check the path")
        if not os.access(file, os.R_OK):
            raise Refusal("cannot be read: check its permissions")
        return _rebuild(*read_archive(file, limit), own)
    except Refusal as refusal:
        raise InputError(f"{str(file)!r} {refusal}.") from None
    except MissingExtra:
        raise
    except MemoryError:
        raise InputError(f"{str(file)!r} does not fit in memory: free some first.") from None
    except Exception as error:  # zipfile, zlib and json each fail in many ways on damaged bytes
        raise InputError(
            f"{str(file)!r} is not a saved result, or is damaged or cut short: "
            f"give a file that sk.save or `jaxsk fit --save` wrote."
        ) from error


def _rebuild(manifest: dict[str, Any], arrays: dict[str, np.ndarray], own: list[type]) -> Any:
    kind = manifest["kind"]
    if kind not in ("fit", "auto", "extremes"):
        raise Refusal(f"holds a result of kind {kind!r:.40}, new to this release: upgrade jaxsk")
    try:
        # The data gave their warnings when they were first read.
        with own_settings(), warnings.catch_warnings(action="ignore", category=InputWarning):
            if kind == "auto":
                return _build_auto(Decoder(arrays, own), **manifest["result"])
            fields = Decoder(arrays, own).arguments(manifest["result"])
            if kind == "extremes":
                return build_posterior(**fields)
            result = FitResult(**fields)
            _check_fit(result)
    except (Refusal, MissingExtra):
        raise
    except (InputError, TypeError) as error:
        cause = " ".join(str(error).split())[:200].rstrip(".")
        raise Refusal(
            f"does not suit the classes that it names ({cause}): "
            f"load it with the release and the classes that saved it"
        ) from error
    return result


def _build_auto(decoder: Decoder, *, fits: list[Any], **record: Any) -> AutoResult:
    results = tuple(FitResult(**decoder.arguments(each)) for each in fits)
    found = AutoResult(results=results, **decoder.arguments(record))
    check_types(found, {"data": Data, "kind": str, "calibrations": tuple, "rows": tuple})
    for result, numbers in zip(results, found.calibrations, strict=True):
        _check_fit(result)
        inflation, near, far, neighbors, prior, _ = Calibration(*numbers)
        if not (0 < near <= far < np.inf and 0 < inflation * prior < np.inf and prior > 0):
            raise InputError("a calibration is not positive")
        as_count(neighbors, "neighbors", least=0)
    str(found.summary()).encode()  # JSON can hold text that no stream takes
    return found


def _check_fit(result: FitResult) -> None:
    """Anyone can write right checksums, so the parts must also be seen to belong together."""
    kinds: dict[str, Any] = {"data": Data, "pairs": Pairs | None, "on_bound": dict}
    kinds |= {"loglik": float, "converged": bool, "n_pairs": int, "steps": int}
    kinds |= {"message": str, "likelihood": str, "neighbors": int | None}
    kinds |= dict.fromkeys(["fixed", "unidentified", "notes", "doubts"], tuple)
    check_types(result, kinds)
    bind_to_data(result.model, result.data)
    check_names(result.model, (*result.fixed, *result.on_bound, *result.unidentified))
    if result.likelihood not in LIKELIHOODS:
        raise unknown_name("likelihood", result.likelihood, LIKELIHOODS)
    if result.pairs is not None:
        check_pairs(result.pairs, result.data)
    str(result.summary()).encode()  # JSON can hold text that no stream takes


def _check_rebuilt(model: Any, record: Any, decoder: Decoder) -> None:
    """Refuses now a model that would come back as another, or not at all."""
    try:
        with own_settings():
            ours, theirs = map(jax.tree.flatten, (decoder.decode(record), model))
        is_same = ours[1:] == theirs[1:] and all(map(np.array_equal, ours[0], theirs[0]))
    except (TypeError, AttributeError):
        is_same = False
    if not is_same:
        raise InputError(
            f"{model.title} cannot be saved, since its constructors do not build it again from "
            f"its attributes: let each class keep every argument, unchanged, under its own name."
        )
