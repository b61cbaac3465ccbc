"""Sample the censored skew-t model with random partitions, from a CSV file of many days."""

import argparse
import json
import re
from typing import Any

import numpy as np

from jaxsk._core.errors import InputError, unknown_name
from jaxsk._core.files import check_place
from jaxsk.bayes.partitioned import ExtremesPosterior, fit_extremes
from jaxsk.bayes.partitioned.cell_prior import PERSISTENCE
from jaxsk.bayes.partitioned.fit import DEFAULT_DRAWS
from jaxsk.cli import options
from jaxsk.io import load, save

_LAWS = {  # with how many numbers each takes
    **dict.fromkeys(["Exponential", "HalfCauchy", "HalfNormal"], 1),
    **dict.fromkeys(["Beta", "Cauchy", "Gamma", "InverseGamma", "LogNormal", "Normal"], 2),
    **{"Uniform": 2, "StudentT": 3},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_data_options(parser, required=False)
    parser.add_argument("--model", default="partitioned-skew-t", help="that (default) or gaussian")
    options.add_model_options(parser, family=False)
    parser.set_defaults(correlation="matern")
    group = parser.add_argument_group("sampler")
    level = group.add_mutually_exclusive_group()
    level.add_argument("--threshold", type=float, metavar="T", help="censors values up to this")
    level.add_argument(
        "--threshold-quantile", type=float, metavar="P", help="or up to this sample quantile"
    )
    group.add_argument("--autoregressive", action="store_true", help="links each day to the next")
    options.add_assignments(group, "--fix", "keeps a parameter at this value")
    options.add_assignments(group, "--prior", "such as 'df=Gamma(2,0.1)', in NumPyro's terms")
    group.add_argument(
        "--draws",
        type=int,
        default=DEFAULT_DRAWS,
        metavar="N",
        help="of each chain; by default 1,000, and more until the chains have converged",
    )
    group.add_argument(
        "--max-draws", type=int, metavar="N", help="go on until converged, or to so many draws"
    )
    group.add_argument(
        "--extend", action="store_true", help="FILE is a saved posterior: add --draws to its chains"
    )
    group.add_argument("--warmup", type=int, default=1000, metavar="N", help="sweeps before them")
    group.add_argument("--chains", type=int, default=2, metavar="N")
    group.add_argument("--keep", type=int, default=200, metavar="N", help="states, for predict")
    group.add_argument("--start", default="pairwise", help="pairwise (default) or quick")
    group.add_argument("--seed", type=int, default=0)
    parser.add_argument("--save", metavar="FILE", help="keep the posterior, for predict")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    if args.save:
        check_place(args.save)
    priors = dict(map(_prior, args.prior))
    posterior = _extend(args, priors) if args.extend else _fit(args, priors)
    if args.save:
        save(posterior, args.save)
    print(json.dumps(_as_json(posterior), indent=2) if args.json else posterior.summary())
    return 0 if posterior.converged else 1


def _fit(args: argparse.Namespace, priors: dict[str, Any]) -> ExtremesPosterior:
    if not args.value:
        raise InputError("Name the column of values by --value, or continue a run by --extend.")
    if args.replicate is None:
        raise InputError("The model needs several days: name their column by --replicate.")
    fixed = options.assignments(args.fix)
    model = options.build_model(args, {n: x for n, x in fixed.items() if n not in PERSISTENCE})
    names = "threshold threshold_quantile autoregressive draws max_draws warmup chains keep start"
    return fit_extremes(
        model,
        options.read_data(args),
        key=options.seed_key(args),
        fixed={n: x for n, x in fixed.items() if n in model.params or n in PERSISTENCE},
        priors=priors,
        **{name: getattr(args, name) for name in names.split()},
    )


def _extend(args: argparse.Namespace, priors: dict[str, Any]) -> ExtremesPosterior:
    parser = argparse.ArgumentParser()
    add_arguments(parser)
    defaults = vars(parser.parse_args(["FILE"]))
    for name in defaults.keys() - {"file", "extend", "draws", "max_draws", "prior", "save", "json"}:
        if getattr(args, name) != defaults[name]:
            option = "--set and --knots" if name == "set" else f"--{name.replace('_', '-')}"
            raise InputError(
                f"--extend keeps the data, the model and the chains of the saved run: leave out "
                f"{option}."
            )
    posterior = load(args.file)
    if not isinstance(posterior, ExtremesPosterior):
        raise InputError(f"{args.file!r} holds a fit: give a file from `jaxsk extremes --save`.")
    return posterior.extend(args.draws, max_draws=args.max_draws, priors=priors)


def _prior(text: str) -> tuple[str, Any]:
    """From `name=Law(number, …)`."""
    import numpyro.distributions as dist

    found = re.fullmatch(r"(\w+)=(\w+)\((.*)\)", text.replace(" ", ""))
    if found and found[2] not in _LAWS:
        raise unknown_name("distribution", found[2], _LAWS)
    try:
        if found and len(numbers := np.array(found[3].split(","), float)) == _LAWS[found[2]]:
            law = getattr(dist, found[2])
            law(*numbers, validate_args=True)
            return found[1], law(*numbers)  # as a default prior is, so that both compile alike
    except ValueError:
        pass
    raise InputError(f"Cannot read the prior {text!r}: write it as in 'df=Gamma(2,0.1)'.")


def _as_json(posterior: ExtremesPosterior) -> dict[str, Any]:
    def plain(values: dict[str, Any]) -> dict[str, Any]:
        """JSON has no infinity, which is the R-hat of a chain that never moved."""
        return {n: np.ma.masked_invalid(x).tolist() for n, x in values.items()}

    return {
        "params": plain(posterior.params),
        "intervals": plain(posterior.intervals()),
        "r_hat": plain(posterior.r_hat),
        "ess": plain(posterior.ess),
        "acceptance": posterior.acceptance,
        "threshold": posterior.threshold,
        "n_censored": posterior.n_censored,
        "converged": posterior.converged,
        "notes": [*posterior.notes, *posterior.faults()],
    }
