import gc
import os
import sys
import time
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

from jaxsir.cli import main

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")
# Hypothesis also draws from the literals of whatever modules are loaded. That has no setting, and
# would let any edit, or another order of the tests, change the examples.
if providers := sys.modules.get("hypothesis.internal.conjecture.providers"):
    providers._get_local_constants = lambda: providers._local_constants
# Tracing makes many objects that last, and frequent collections would visit them all.
gc.set_threshold(50_000)

# JAX keeps a separate set of programs for each value of these, so a switch need discard none.
OPTIMISED, BACKEND = jax.make_user_context(True), jax.make_user_context("cpu")
MAPPINGS = Path("/proc/self/maps")
# Linux allows a process 65,530 by default.
MOST_MAPPINGS = 30_000


def pytest_addoption(parser):
    parser.addoption(
        "--quick-compile",
        action="store_true",
        help="Use fewer of LLVM's optimisations, and none in tests marked `compile_bound`.",
    )


def pytest_configure(config):
    # The workers inherit this. With one on each core, BLAS's own threads would only wait.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if config.getoption("quick_compile"):
        flags = [
            "--xla_cpu_parallel_codegen_split_count=1",
            "--xla_backend_optimization_level=1",
            "--xla_backend_extra_options="
            "xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer",
        ]
        # The older emitters compile faster. Later releases drop the flag, and XLA aborts on a
        # flag that it does not know.
        if jax.__version_info__ < (0, 11):
            flags.append("--xla_cpu_use_fusion_emitters=false")
        os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")]).strip()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    is_marked = item.get_closest_marker("compile_bound") is not None
    is_quick = is_marked and item.config.getoption("quick_compile")
    OPTIMISED.set_global(not is_quick)
    jax.config.update("jax_disable_most_optimizations", is_quick)


@pytest.fixture(autouse=True, scope="session")
def compile_each_program_once(tmp_path_factory, worker_id):
    """Most of the suite's time is compilation, and many modules need the same programs."""
    own = tmp_path_factory.getbasetemp()
    shared = own if worker_id == "master" else own.parent
    jax.config.update("jax_compilation_cache_dir", str(shared / "programs"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    """A function that switches to the lockstep form of every loop, still run on the CPU."""

    def switch():
        BACKEND.set_global("gpu")
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    yield switch
    BACKEND.set_global("cpu")


@pytest.fixture(autouse=True)
def release_compiled_programs():
    """Each program holds memory mappings, and a process may have only so many."""
    start = time.monotonic()
    yield
    # Counting them takes longer than most tests do, and those have compiled next to nothing.
    may_have_compiled = time.monotonic() - start > 0.5
    if (
        may_have_compiled
        and MAPPINGS.exists()
        and MAPPINGS.read_bytes().count(b"\n") > MOST_MAPPINGS
    ):
        jax.clear_caches()


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Run a command in this process. Gives its exit status, standard output and standard error."""
    monkeypatch.setattr(main, "keep_compiled_programs", lambda: None)
    monkeypatch.setattr(main, "_collect_garbage_rarely", lambda: None)
    monkeypatch.chdir(tmp_path)

    def run(line):
        monkeypatch.setattr(sys, "argv", ["jaxsir", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main.main()
        return (stop.value.code, *capsys.readouterr())

    return run
