import gc
import sys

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
# Tracing makes many objects that last, and frequent collections would visit them all.
gc.set_threshold(50_000)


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
        jax.clear_caches()
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    yield switch
    jax.clear_caches()


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Each program holds memory mappings, and a process may have only so many."""
    yield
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
