"""Several devices, and two hosts on loopback, give the estimates of one device."""

import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest

import jaxsk as sk
from jaxsk.data.places import HostShard

SCRIPT = """
import json, sys
import jax, numpy as np

jax.config.update("jax_num_cpu_devices", 2)
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
import jaxsk as sk

rng = np.random.default_rng(0)
x, y, c = rng.random((3, 3000))
values = np.sin(20 * x) * np.cos(17 * y) + c + 0.4 * rng.standard_t(4, 3000)
data = sk.Data(values, sk.Sites(x=x, y=y, covariates={"c": c}))
model, rule = sk.StudentT(sk.Exponential()), sk.Cutoff(0.03)
fits = {
    "one": sk.fit(model, data, rule),
    "local": sk.fit(model, data, rule, devices=jax.local_devices()),
    "hosts": sk.fit(model, data, rule, devices=jax.devices()),
    "hosts, given pairs": sk.fit(model, data, rule.select(data), devices=jax.devices()),
}
report = {
    name: dict(numbers=np.hstack([r.loglik, *r.params.values()]).tolist(), converged=r.converged,
               n_pairs=r.n_pairs, held=len(r.pairs))
    for name, r in fits.items()
}

model, data, same = sk.Gaussian(sk.Exponential()), data.at(slice(400)), {}
for name, devices in ("one", None), ("hosts", jax.devices()):
    result = sk.fit(model, data, rule, ["nugget"], devices=devices)
    errors = sk.godambe(result, key=jax.random.key(0), draws=8, calibrate=False, devices=devices)
    joint = sk.fit(model, data, sk.Nearest(4), likelihood="vecchia", devices=devices)
    local = devices and jax.local_devices()
    mean = sk.predict(result.model, data, sk.Sites(x=y, y=x, covariates={"c": c}), neighbors=5,
                      devices=local).mean
    figures = errors.cov.ravel(), joint.loglik, *joint.params.values(), mean[::100]
    same[name] = np.hstack(figures).tolist()
print("\\n" + json.dumps({"fits": report, "others": same}))
"""


def test_devices_and_hosts():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    hosts = [
        subprocess.Popen(
            [sys.executable, "-c", SCRIPT, address, str(rank)],
            stdout=subprocess.PIPE, text=True, env=environment | {"JAX_PLATFORMS": "cpu"},
        )
        for rank in range(2)
    ]  # fmt: skip
    try:
        printed = [host.communicate(timeout=240)[0].splitlines() for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    reports = [json.loads(next(x for x in lines if x.startswith("{"))) for lines in printed]
    for others in (report["others"] for report in reports):
        np.testing.assert_allclose(others["hosts"], others["one"], rtol=1e-4, atol=1e-9)
    reports = [report["fits"] for report in reports]
    one = reports[0]["one"]
    for fit in (fit for report in reports for fit in report.values()):
        assert (fit["converged"], fit["n_pairs"]) == (True, one["n_pairs"])
        np.testing.assert_allclose(fit["numbers"], one["numbers"], rtol=1e-8)
    held = [report["hosts"]["held"] for report in reports]
    assert sum(held) == one["n_pairs"]
    assert max(held) < 0.6 * one["n_pairs"]


@pytest.mark.parametrize("rule", [sk.Cutoff(0.2), sk.Nearest(3)], ids=repr)
def test_the_hosts_shares_make_up_the_pairs(rule):
    rng = np.random.default_rng(1)
    sites = sk.Sites(x=rng.random(60), y=rng.random(60))
    data = sk.Data(rng.normal(size=(60, 2)), sites, ["a", "b"])

    def listed(pairs):
        ends = zip(
            2 * pairs.i + pairs.components[0], 2 * pairs.j + pairs.components[1], strict=True
        )
        return [tuple(sorted(pair)) for pair in ends]

    shares = [pair for k in range(3) for pair in listed(rule.select_shard(data, HostShard(k, 3)))]
    assert sorted(shares) == sorted(listed(rule.select(data)))
