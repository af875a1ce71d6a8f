"""A process for `test_devices`: `python -m ... OUT PARTS [PORT RANK FATE]`."""

import os
import pickle
import sys
from pathlib import Path

import jax

import jaxsir


def particles():
    decay = {"decay": jaxsir.Transition({"X": -1}, "k * X")}
    options = {"priors": {"k": "Gamma(4, 8)"}, "observations": {"y": "Poisson(X + 1)"}}
    model, data = jaxsir.ObservedModel({"X": 9}, decay, **options), {"y": [6, 3]}
    data, options = jaxsir.Observations([1, 2], data), {"chains": 3, "draws": 20, "warmup": 4}
    return jaxsir.fit(jax.random.key(0), data, model=model, particles=128, **options).states


def results(parts):
    key, model = jax.random.key(0), jaxsir.ready_made.sir(300, [[1.0], [2.0]], 1.0, initial=2)
    work = {
        "lanes": lambda: jaxsir.ensemble(key, model, 1_001),
        "runs": lambda: jaxsir.ensemble(key, model, 5, save=jaxsir.Save(times=[1.0, 2.0])),
        "chains": lambda: (
            jaxsir.fit(
                key, jaxsir.Cases([0.5, 1.2, 2.9], 9), sampler="centred", chains=3, draws=40
            ).draws
        ),
        "rounds": lambda: jaxsir.calibrate(key, 4, rounds=13, draws=9, sampler="centred").estimates,
        "particles": particles,
    }
    return {name: work[name]() for name in parts.split(",")}


if __name__ == "__main__":
    out, parts, *cluster = sys.argv[1:]
    if cluster:
        port, rank, fate = cluster
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address, 2, int(rank), coordinator_bind_address=address, heartbeat_timeout_seconds=20
        )
    Path(out).write_bytes(pickle.dumps((jax.device_count(), results(parts))))
    if cluster and fate == "dies":
        os._exit(9)
    if cluster and fate == "is left":
        results("lanes")
