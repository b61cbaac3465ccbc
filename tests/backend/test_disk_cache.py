"""A second process loads what the first compiled, and never a program that is out of date."""

import json
import os
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import ROOT

import jaxsk as sk
from jaxsk._backend import disk_cache
from jaxsk._backend.fingerprint import fingerprint
from jaxsk._core.layout import Layout

SCRIPT = """
import json, sys
import jax, numpy as np
import jaxsk as sk

traces = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: traces.append(event) if "trace" in event else None
)
sk.use_disk_cache(sys.argv[1])
x, y, noise = np.random.default_rng(0).random((3, 200))
data = sk.Data(np.sin(9 * x) + noise, sk.Sites(x=x, y=y))
result = sk.fit(sk.Gaussian(sk.Exponential()), data)
mean = result.predict(sk.Sites(x=y, y=x)).mean
print(json.dumps([len(traces), "optax" in sys.modules, [result.loglik, *mean]]))
"""


def run(script, folder):
    environment = {name: x for name, x in os.environ.items() if "_CACHE" not in name}
    environment["PYTHONPATH"] = str(ROOT)
    command = [sys.executable, "-c", script, folder]
    return json.loads(subprocess.check_output(command, env=environment))


def test_a_second_process_traces_nothing(tmp_path):
    first, second = run(SCRIPT, tmp_path), run(SCRIPT, tmp_path)
    assert first[0] > 0
    assert second == [0, False, first[2]]


UPGRADES = """
import sys
import jax, numpy as np
from jaxsk._backend import disk_cache, settings, tuning

folder = disk_cache.use_disk_cache(sys.argv[1])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
found = []
for version in ("old", "new", "new"):
    tuning.fingerprint = lambda *_: version
    with settings.own_settings():
        found += tuning.TunedJit(lambda x: 2 * x[1:] + x[:1])(np.ones(2)).tolist()
    jax.clear_caches()
print([found, len(list(folder.glob("programs/*"))), len(list(folder.glob("jit_*")))])
"""


def test_the_same_program_under_a_new_fingerprint_is_kept_whole_and_once(tmp_path):
    assert run(UPGRADES, tmp_path) == [[3.0] * 3, 2, 0]


@pytest.fixture
def programs(tmp_path, monkeypatch):
    monkeypatch.setattr(disk_cache, "_folder", tmp_path)
    return tmp_path


def doubling():
    compiled = jax.jit(lambda x: [2 * x]).lower(np.float32(1)).compile()
    return disk_cache.Program(compiled, jax.tree.structure(0))


def test_a_damaged_file_is_replaced(programs):
    disk_cache.kept_program("a", doubling)
    (path,) = programs.iterdir()
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    assert disk_cache.kept_program("a", doubling)([np.float32(3)]) == 6
    assert disk_cache.kept_program("a", pytest.fail)([np.float32(4)]) == 8


def test_the_folder_stays_within_its_limit(programs, monkeypatch):
    disk_cache.kept_program("old", doubling)
    os.utime(programs / "old.program", (0, 0))
    monkeypatch.setattr(disk_cache, "_MOST_BYTES", 1.5 * (programs / "old.program").stat().st_size)
    disk_cache.kept_program("new", doubling)
    assert [path.name for path in programs.iterdir()] == ["new.program"]


def test_a_fingerprint_changes_with_all_that_a_program_holds(monkeypatch):
    def of(model, fixed=()):
        return fingerprint(Layout.of(model, fixed))

    matern = sk.Gaussian(sk.Matern(smoothness=1.5))
    names = [
        of(matern),
        of(matern, ["smoothness"]),
        of(matern.replace(smoothness=2.5), ["smoothness"]),
        of(sk.StudentT(sk.Matern())),
        of(sk.StudentT(sk.Matern(), nugget_on="base")),
    ]
    with jax.enable_x64():
        names.append(of(matern))
    assert of(matern.replace(scale=3.0)) == names[0]
    monkeypatch.setenv("JAXSK_ONE_KERNEL", "0")
    assert len({*names, of(matern), None}) == 8


def test_no_program_with_a_users_code_is_kept():
    class Own(sk.Correlation):
        def __call__(self, h):
            return 1 / (1 + h)

    layer = eqx.nn.MLP(1, "scalar", 2, 1, activation=doubling, key=jax.random.key(0))
    for model in sk.Gaussian(Own()), sk.Gaussian(sk.Exponential(), loc=sk.Network(layer, "x")):
        assert fingerprint(Layout.of(model)) is None
    assert fingerprint(doubling) is None


def test_a_folder_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(sk.InputError, match="give another folder"):
        sk.use_disk_cache(tmp_path / "file" / "cache")


def test_the_help_and_the_import_need_no_jax():
    script = "import sys, jaxsk.cli as c; c._parser('').format_help(); print('jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT).strip() == b"False"
