"""The `jaxsk` command: arguments in, tables and files out."""

import argparse
import importlib
import importlib.metadata
import os
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax

from jaxsk import __version__
from jaxsk._core.errors import InputError, unknown_name
from jaxsk.cli import commands


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def run() -> int:
    """The program: `main`, with compiled code kept on disk between runs."""
    _keep_compiled_code()
    return main()


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command. The status is 2 for bad input, and 1 for a fit that did not converge."""
    argv = list(sys.argv[1:] if argv is None else argv)
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = _show_warning
        try:
            args = _parser(argv[0] if argv else "").parse_args(argv)
            return args.run(args)
        except InputError as error:
            print("jaxsk:", *str(error).split("\n"), file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130
        except BrokenPipeError:  # as after `| head`; Python would complain again when it exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141


def _parser(asked: str) -> argparse.ArgumentParser:
    """Loads only the command that was asked for, or all of them for the help."""
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    if asked and not asked.startswith("-") and asked not in names:
        raise unknown_name("command", asked, names)
    parser = _Parser(prog="jaxsk", description="Fits skewed and heavy-tailed spatial fields.")
    if asked not in names:
        parser.add_argument("--version", action="version", version=f"jaxsk {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in [asked] if asked in names else names:
        module = importlib.import_module(f"{commands.__name__}.{name}")
        about = (module.__doc__ or "").split("\n")[0]
        command = subparsers.add_parser(name, help=about, description=about, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"jaxsk: warning: {message}", file=sys.stderr)


def _keep_compiled_code() -> None:
    """Turns on JAX's persistent cache, unless the user has set it up or it cannot be written."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxsk"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
