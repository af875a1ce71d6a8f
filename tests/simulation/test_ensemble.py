import jax
import numpy as np
import numpyro.distributions as dist
import pytest

from jaxsir import SIR, Save, Status, ensemble, simulate
from jaxsir.numerics import machine
from tests.simulation.references import ONE_FOR_EACH_METHOD, PERIODS
from tests.support import KEY, assert_equal_trees, first_quick


def rows(tree, index):
    return jax.tree.map(lambda column: column[index], tree)


@pytest.mark.parametrize("name", ONE_FOR_EACH_METHOD)
@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"until": 6.0, "max_events": 150}, marks=pytest.mark.thorough),
        pytest.param({"save": Save(times=[1.0, 5.0], people=True)}, marks=pytest.mark.long),
    ],
)
@pytest.mark.compile_bound
def test_run_k_is_the_lone_run_whatever_the_batch(name, options, monkeypatch):
    model = SIR(200, 1.0, PERIODS[name][0], initial=2)
    many = ensemble(KEY, model, 17_000, **options)
    assert isinstance(many.final_size, np.ndarray)
    assert_equal_trees(ensemble(KEY, model, 5, **options), rows(many, slice(5)))
    for k in (0, 8_500, 16_999):
        assert_equal_trees(simulate(jax.random.fold_in(KEY, k), model, **options), rows(many, k))
    monkeypatch.setattr(machine, "core_count", lambda: 3)
    assert_equal_trees(ensemble(KEY, model, 1_001, **options), rows(many, slice(1_001)))


# Not `compile_bound`: without LLVM's optimisations, the two forms differ in the last bit.
@pytest.mark.parametrize(
    "family", first_quick([dist.Exponential, lambda rate: dist.Weibull(1 / rate, 2.0)])
)
@pytest.mark.thorough
def test_parameter_draws_give_what_vmap_gives_in_both_forms(family, as_on_an_accelerator):
    rng = np.random.default_rng(0)
    models = SIR(
        100,
        rng.gamma(4, 0.4, 3000),
        family(rng.gamma(9, 0.1, 3000)),
        initial=rng.integers(0, 4, 3000),
    )
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, np.arange(3000))
    runs = ensemble(KEY, models)
    assert_equal_trees(runs, jax.vmap(simulate)(keys, models))
    assert (runs.status == Status.FINISHED).all()
    as_on_an_accelerator()
    assert_equal_trees(ensemble(KEY, models, 3000), runs)


@pytest.mark.compile_bound
def test_a_last_axis_of_one_gives_several_runs_of_each_model():
    betas = np.array([0.0, 3.0])
    runs = ensemble(KEY, SIR(50, betas[:, None], dist.Exponential(1.0)), 400)
    assert runs.final_size.shape == (2, 400)
    assert (runs.final_size[0] == 1).all()
    key = jax.random.fold_in(jax.random.fold_in(KEY, 1), 399)
    assert_equal_trees(rows(runs, (1, 399)), simulate(key, SIR(50, 3.0, dist.Exponential(1.0))))


@pytest.mark.compile_bound
def test_64_bit_mode_reaches_the_worker_threads(x64):
    model = SIR(50, 2.0, dist.Exponential(1.0))
    runs = ensemble(KEY, model, 500)
    assert runs.duration.dtype == np.float64
    assert_equal_trees(rows(runs, 9), simulate(jax.random.fold_in(KEY, 9), model))


def test_requests_that_cannot_be_met_are_refused():
    model = SIR(10**6, np.ones(3), dist.Exponential(1.0))
    with pytest.raises(ValueError, match="batch shape"):
        ensemble(KEY, model, 5)
    with pytest.raises(ValueError, match="runs must be at least 1"):
        ensemble(KEY, model, 0)
    with pytest.raises(ValueError, match="how many runs"):
        ensemble(KEY, rows(model, 0))
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(ensemble)(KEY, model)
    with pytest.raises(ValueError, match="GB"):
        ensemble(KEY, rows(model, 0), 10**8, save=Save(events=True))
