"""The `jaxsk` command: arguments in, tables and files out."""

import argparse
import contextlib
import functools
import gc
import importlib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxsk import __version__
from jaxsk._core.errors import InputError, unknown_name
from jaxsk.cli import commands


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def run() -> int:
    """The program: `main`, with compiled code kept on disk between runs."""
    if sys.argv[1:2] and sys.argv[1] in commands.SUMMARIES:
        # Imports make many objects and no garbage. Searching those takes a fifth of their time.
        gc.disable()
        try:
            importlib.import_module(f"{commands.__name__}.{sys.argv[1]}")
        except KeyboardInterrupt:
            return 130
        gc.freeze()
        gc.enable()
        _keep_compiled_code()
    return main()


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command. The status is 2 for bad input, and 1 for a fit that did not converge."""
    argv = list(sys.argv[1:] if argv is None else argv)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # some libraries' are both kinds
        warnings.showwarning = functools.partial(_show_once, set())
        args = argparse.Namespace()
        try:
            args = _parser(argv[0] if argv else "").parse_args(argv)
            return args.run(args)
        except InputError as error:
            print("jaxsk:", *str(error).split("\n"), *_as_options(error, args), file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130
        except BrokenPipeError:  # as after `| head`; Python would complain again when it exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141


def _parser(asked: str) -> argparse.ArgumentParser:
    """Loads only the command that was asked for, so that the help needs no JAX."""
    names = list(commands.SUMMARIES)
    if asked and not asked.startswith("-") and asked not in names:
        raise unknown_name("command", asked, names)
    parser = _Parser(prog="jaxsk", description="Fits skewed and heavy-tailed spatial fields.")
    if asked not in names:
        parser.add_argument("--version", action="version", version=f"jaxsk {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in [asked] if asked in names else names:
        about = commands.SUMMARIES[name]
        command = subparsers.add_parser(name, help=about, description=about, allow_abbrev=False)
        if name == asked:
            module = importlib.import_module(f"{commands.__name__}.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def _as_options(error: InputError, args: argparse.Namespace) -> list[str]:
    """A sentence that gives the command's own options for the arguments that an error names."""
    named = dict.fromkeys(re.findall(r"(?<= )([a-z_]{3,})=", str(error)))
    options = {name: "--" + name.replace("_", "-") for name in named if name in args}
    pairs = [f"{name}= is {option}" for name, option in options.items() if option not in str(error)]
    return [f"Here, {' and '.join(pairs)}."] if pairs else []


def _show_once(shown: set[str], message: Any, *_: Any, **__: Any) -> None:
    if str(message) not in shown:
        shown.add(str(message))
        print(f"jaxsk: warning: {message}", file=sys.stderr)


def _keep_compiled_code() -> None:
    """Turns the disk cache on, unless the user has turned it off or it cannot be written."""
    import jax

    from jaxsk._backend.disk_cache import use_disk_cache

    is_off = jax.config.jax_compilation_cache_dir == ""  # type: ignore[attr-defined]
    if jax.config.jax_enable_compilation_cache and not is_off:  # type: ignore[attr-defined]
        with contextlib.suppress(InputError):
            use_disk_cache()
