"""jaxsk beside the NumPy baseline and its peers. Every figure is a ratio from one run.

    python -m benchmarks.speed [kernels] [fits] [cold] [million] [ten-million] [sphere] [peers]
        [vecchia]

With no name it runs them all. It prints Markdown, and `kernels` draws docs/evidence/speed.png.
JAXSK_DATA names the folder of the real data sets.
"""

import os
import platform
import sys
from pathlib import Path

import jax

from benchmarks.speed import fits, kernels, peers, scale, startup

SECTIONS = {
    "kernels": kernels.run,
    "fits": fits.second_fits,
    "cold": startup.run,
    "million": scale.million,
    "ten-million": scale.ten_million,
    "sphere": kernels.sphere,
    "peers": peers.run,
    "vecchia": peers.large_vecchia,
}


def processor():
    info = Path("/proc/cpuinfo")
    names = [x for x in info.read_text().splitlines() if "model name" in x] if info.exists() else []
    return names[0].split(": ")[1] if names else platform.processor()


print(f"{processor()}, {os.cpu_count()} cores; jax {jax.__version__} on {jax.devices()[0]}")
for name in sys.argv[1:] or [name for name in SECTIONS if name != "million"]:
    print(f"\n## {name}\n", flush=True)
    SECTIONS[name]()
