"""Run the studies: print each finding, and write each figure."""

import argparse
import importlib
import time
import warnings
from pathlib import Path

import jax
from matplotlib.figure import Figure

import jaxsir
from experiments.studies import NAMES


def run(name: str, folder: Path, *, small: bool) -> None:
    module = importlib.import_module(f"experiments.studies.{name}")
    print(f"\n## {name}\n")
    figure, began = Figure(layout="constrained"), time.perf_counter()
    with warnings.catch_warnings():
        # Several studies are about weak data, and print the warnings that bear on their finding.
        warnings.simplefilter("ignore", jaxsir.FitWarning)
        for line in module.study(figure, small):
            print(line, flush=True)
    figure.savefig(folder / f"{name}.png", dpi=90)
    print(f"\n{folder / name}.png, in {time.perf_counter() - began:.0f} s")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.studies", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"Of {', '.join(NAMES)}.")
    parser.add_argument("--small", action="store_true", help="Only show that they run.")
    parser.add_argument("--out", type=Path, default=Path("build/studies"), metavar="FOLDER")
    options = parser.parse_args()
    for name in set(options.names) - set(NAMES):
        parser.error(f"There is no study called {name}. Choose from {', '.join(NAMES)}.")
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.names or NAMES:
        run(name, options.out, small=options.small)
        jax.clear_caches()


if __name__ == "__main__":
    main()
