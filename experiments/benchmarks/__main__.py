"""Measure speed and memory. Run it on an idle Unix machine with a C and a C++ compiler."""

import argparse
import importlib
import os
import platform
import subprocess
import sys
from importlib.metadata import version

from experiments.benchmarks import PARTS

parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks", description=__doc__)
parser.add_argument("part", nargs="?", choices=PARTS, help="By default, all.")
part = parser.parse_args().part
if part is None:
    # A child's peak memory starts from its parent's, so no part may inherit another's imports.
    for part in PARTS:
        subprocess.run([sys.executable, "-m", "experiments.benchmarks", part], check=True)
else:
    setting = f"Python {platform.python_version()}, JAX {version('jax')}, {os.cpu_count()} cores"
    print(f"\n## {part}: {setting}", flush=True)
    for line in importlib.import_module(f"experiments.benchmarks.{part}").tables():
        print(line, flush=True)
