"""The package as a whole: its wheel, its imports and their direction."""

import ast
import os
import re
import subprocess
import sys
import zipfile

from helpers import ROOT

LAYERS = (
    "_core _backend special geometry surfaces correlations margins models gis data pairs "
    "conditioning latent simulation prediction likelihoods fitting uncertainty bayes diagnostics "
    "selection io plots cli"
)

USE = """
import importlib.metadata, os, sys
import jax
before, flags = dict(os.environ), dict(jax.config.values)
import jaxsk as sk

assert "site" in sk.__file__, sk.__file__
assert not {"matplotlib", "numpyro", "xarray", "rich", "arviz"} & sys.modules.keys()
assert not {"pyproj", "rasterio", "geopandas", "shapely"} & sys.modules.keys()
assert dict(os.environ) == before and flags.items() <= jax.config.values.items()
assert not jax._src.xla_bridge.backends_are_initialized()
assert sk.__version__ == importlib.metadata.version("jaxsk")
assert all(hasattr(sk, name) for name in sk.__all__)

from jaxsk.cli import main

assert main("simulate --random 200 --set lengthscale=0.1 --out f.csv".split()) == 0
assert main("fit f.csv --value value --x x --y y".split()) == 0
"""


def test_the_wheel_imports_lightly_and_runs_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    assert "jaxsk = jaxsk.cli:run" in next(tmp_path.glob("site/*/entry_points.txt")).read_text()
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site"), "XLA_FLAGS": ""}
    subprocess.run([sys.executable, "-c", USE], cwd=tmp_path, env=environment, check=True)


def imports(path):
    """The dotted names that a file imports, in either form and inside functions too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_down():
    layers, package = LAYERS.split(), ROOT / "jaxsk"
    assert set(layers) == {path.parent.name for path in package.glob("*/__init__.py")}
    for path in set(package.rglob("*.py")) - set(package.glob("__*.py")):
        layer = path.relative_to(package).parts[0]
        height = layers.index(layer)
        for first, *rest in imports(path):
            if first == "jaxsk":
                assert not set(rest[:1]) & set(layers[height + 1 :]), f"{path} imports {rest}"
                assert not any(re.match("_[^_]", name) for name in rest[1:]), (
                    f"{path} imports {rest}"
                )
            elif layer in ("special", "geometry", "correlations", "models"):
                assert first not in ("pandas", "xarray", "pathlib", "os"), f"{path} uses {first}"
