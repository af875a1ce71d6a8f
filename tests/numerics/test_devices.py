"""Run k is the same on one device, on several, and across processes."""

import os
import pickle
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest

from tests.numerics.sharded_work import results
from tests.support import ROOT, assert_equal_trees, thorough

pytestmark = pytest.mark.filterwarnings("ignore::jaxsir.FitWarning")
EVERYTHING = "lanes,runs,chains,rounds,particles"


def finished(folder, parts, devices, *clusters):
    """Each process's exit status and standard error. None outlives the test."""
    # Gloo would otherwise use the address of the machine's name.
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "GLOO_SOCKET_IFNAME": "lo"}
    with ExitStack() as stack:
        processes = []
        for rank, cluster in enumerate(clusters):
            line = [sys.executable, "-m", "tests.numerics.sharded_work", folder / str(rank), parts]
            errors = stack.enter_context((folder / f"{rank}.log").open("w"))
            process = subprocess.Popen([*line, *cluster], cwd=ROOT, env=settings, stderr=errors)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        statuses = [process.wait(timeout=300) for process in processes]
    return [(status, (folder / f"{rank}.log").read_text()) for rank, status in enumerate(statuses)]


def two_processes(folder, parts, *fates):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    return finished(folder, parts, 1, *((port, str(i), fate) for i, fate in enumerate(fates)))


def assert_same_as_on_one_device(path, parts, devices):
    count, sharded = pickle.loads(path.read_bytes())
    assert count == devices
    assert_equal_trees(sharded, results(parts))


@pytest.mark.long
def test_three_devices_give_what_one_gives(tmp_path):
    ((status, errors),) = finished(tmp_path, EVERYTHING, 3, ())
    assert status == 0, errors
    assert_same_as_on_one_device(tmp_path / "0", EVERYTHING, 3)


@pytest.mark.long
def test_two_processes_both_get_what_one_gives(tmp_path):
    for rank, (status, errors) in enumerate(two_processes(tmp_path, EVERYTHING, "lives", "lives")):
        assert status == 0, errors
        assert_same_as_on_one_device(tmp_path / str(rank), EVERYTHING, 2)


@pytest.mark.parametrize(
    "fates",
    [thorough(("is left", "dies")), pytest.param(("dies", "is left"), marks=pytest.mark.long)],
)
def test_when_one_process_dies_the_other_ends_with_an_error(fates, tmp_path):
    outcomes = dict(zip(fates, two_processes(tmp_path, "lanes", *fates), strict=True))
    assert outcomes["dies"][0] == 9
    assert outcomes["is left"][0] != 0
    assert outcomes["is left"][1]
    assert_same_as_on_one_device(tmp_path / str(fates.index("dies")), "lanes", 2)


PREDICTIVE = """
import jax, numpy as np, numpyro, numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, Predictive
from jaxsir.interop import RemovalTimes
def model(times=None):
    beta = numpyro.sample("beta", dist.Gamma(2.0, 1.0))
    numpyro.sample("times", RemovalTimes(3, beta, 1.0), obs=times)
key = jax.random.key(0)
mcmc = MCMC(NUTS(model), num_warmup=5, num_samples=5, num_chains=2, progress_bar=False)
mcmc.run(key, np.array([0, 1, np.inf]))
draws = mcmc.get_samples()
assert len(draws["beta"].devices()) == 2
sharded, plain = (Predictive(model, each)(key)["times"] for each in (draws, jax.device_get(draws)))
np.testing.assert_array_equal(sharded, plain)
"""


@pytest.mark.long
def test_predictive_takes_the_draws_of_parallel_chains():
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", PREDICTIVE], cwd=ROOT, env=settings, check=True)
