"""SEIR with any periods."""

from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from jaxsir import SEIR, EventType, Save, Status, ensemble, ready_made, simulate
from tests.simulation.references import PERIODS, final_size_law
from tests.support import ALPHA, KEY, assert_equal_trees, thorough


@pytest.mark.parametrize(("period", "latent"), [thorough("gamma", "fixed"), ("fixed", "weibull")])
@pytest.mark.compile_bound
def test_a_latent_period_leaves_the_final_size_law_and_each_stage_has_its_own(period, latent):
    model = SEIR(12, 1.0, PERIODS[period][0], PERIODS[latent][0], initial=1, exposed=1)
    runs = ensemble(KEY, model, 20_000, save=Save(people=True))
    law, seen = final_size_law(12, 2, 1.0, PERIODS[period][1]), np.bincount(runs.final_size - 2)
    assert stats.chisquare(seen, law / law.sum() * seen.sum()).pvalue > ALPHA
    infection, onset, removal = (times[:, 1] for times in runs.people)
    for name, lengths in ((latent, onset - infection), (period, removal - onset)):
        if name == "fixed":
            np.testing.assert_allclose(lengths, 2, atol=1e-5)
        else:
            assert stats.kstest(lengths, PERIODS[name][1].cdf).pvalue > ALPHA


@pytest.mark.thorough
def test_exponential_stages_keep_the_time_of_the_markov_model():
    staged = SEIR(100, 2.0, dist.Exponential(0.8), dist.Exponential(0.5), initial=2, exposed=6)
    markov = ready_made.seir(100, 2.0, 0.8, 0.5, initial=2, exposed=6)
    first, second = ensemble(KEY, staged, 20_000), ensemble(jax.random.key(1), markov, 20_000)
    for name in ("duration", "peak", "peak_time"):
        assert stats.ks_2samp(getattr(first, name), getattr(second, name)).pvalue > ALPHA


@pytest.mark.compile_bound
@pytest.mark.thorough
def test_ages_are_honoured_and_all_outputs_agree_in_both_forms(as_on_an_accelerator):
    counts = {
        "initial": 2,
        "exposed": 2,
        "removed": 1,
        "ages": [1, 2.5],
        "exposed_ages": [0.5, 1.5],
    }
    model = SEIR(400, 1.5, dist.Delta(3.0), dist.Delta(2.0), **counts)
    times = np.arange(0.25, 30)
    one = partial(simulate, save=Save(times=times, events=True, people=True))
    run = jax.device_get(one(KEY, model))
    assert (run.status, run.event_count > 512) == (Status.FINISHED, True)
    assert list(run.people.removal_time[:5]) == [-np.inf, 2, 0.5, 4.5, 3.5]
    assert list(run.people.onset_time[:5]) == [-np.inf, -1, -2.5, 1.5, 0.5]
    infected, ill, removed = ((each <= times[:, None]).sum(1) for each in run.people)
    expected = 400 - infected, infected - ill, ill - removed, removed
    assert_equal_trees(tuple(run.grid), expected)
    onsets = run.events.time[run.events.type == EventType.ONSET]
    np.testing.assert_array_equal(onsets, np.sort(run.people.onset_time[3 : run.final_size]))
    as_on_an_accelerator()
    keys = jax.numpy.stack([jax.random.key(1), KEY])
    in_lockstep = jax.jit(jax.vmap(one, (0, None)))
    assert_equal_trees(jax.tree.map(lambda leaf: leaf[1], in_lockstep(keys, model)), run)
    lowered = in_lockstep.trace(keys, model).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"latent": 2.0}, "latent must be a NumPyro distribution"),
        ({"latent": dist.Delta(-1.0)}, "latent period's length must be positive"),
        ({"exposed": 10}, "initial \\+ exposed \\+ removed"),
        ({"exposed": 1, "exposed_ages": [3.0]}, "within the fixed period"),
    ],
)
def test_impossible_models_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        SEIR(
            **{"population": 10, "beta": 1.0, "period": dist.Delta(1.0), "latent": dist.Delta(2.0)}
            | options
        )
