"""One exact run of the SIR model: the event loop that drives an engine and a recorder."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from jaxsir.models.sir import SIR
from jaxsir.numerics.loops import get
from jaxsir.numerics.native import native_while
from jaxsir.simulation import tally as tallies
from jaxsir.simulation.engine import BLOCK, Engine, Outcome
from jaxsir.simulation.gillespie import Gillespie
from jaxsir.simulation.recording import Record, Recorder
from jaxsir.simulation.request import Request, is_valid
from jaxsir.simulation.results import Outbreak
from jaxsir.simulation.scheduled import AnyPeriods, FixedPeriods
from jaxsir.simulation.tally import Tally

Buffers = tuple[Any, Record]
# The tally, the number of blocks drawn, and whether they were valid.
Progress = tuple[Tally, Array, Array]


def is_markov(model: SIR) -> bool:
    """Whether Gillespie's method applies."""
    return type(model.period) is dist.Exponential


def _engine_for(stream: Array, model: SIR, named: bool) -> Engine:
    if is_markov(model):
        return Gillespie(stream, model, named)
    if type(model.period) is dist.Delta and model.ages is None:
        return FixedPeriods(stream, model, named)
    return AnyPeriods(stream, model, named)


def run(stream: Array, model: SIR, request: Request) -> Outbreak:
    """One run, from its stream of random numbers."""
    limits = request.limits
    engine = _engine_for(stream, model, named=request.save.people)
    recorder = Recorder(model, request.save, request.most_events(model.population))

    def advance(progress: Progress, buffers: Buffers, live: ArrayLike) -> tuple[Progress, Buffers]:
        first, block, _ = progress
        draws, periods, valid = engine.draw(block)
        end = first.events + jnp.where(valid & live, BLOCK, 0)

        def step(tally: Tally, buffers: Buffers, active: ArrayLike) -> tuple[Tally, Buffers]:
            hidden, record = buffers
            draw = jax.tree.map(lambda column: get(column, tally.events - first.events), draws)
            period = (
                None if periods is None else get(periods, first.susceptible - tally.susceptible)
            )
            event = engine.propose(tally, hidden, draw)
            happened = tallies.happens(event, limits, active)
            outcome = Outcome(happened & event.is_infection, happened & ~event.is_infection)
            hidden, person = engine.commit(tally, hidden, draw, period, event, outcome)
            record = recorder.write(record, tally, event, outcome, person)
            return tallies.apply(tally, event, happened), (hidden, record)

        def proceed(tally: Tally) -> Array:
            going = tallies.running(tally, limits) & (tally.events < end)
            if periods is not None:
                going &= first.susceptible - tally.susceptible < len(periods)
            return going

        tally, buffers = native_while(proceed, step, first, buffers)
        return (tally, block + 1, valid), buffers

    valid = is_valid(model, request)
    tally = tallies.start(model, valid)
    hidden, began = engine.begin(tally)
    (tally, _, valid), (_, record) = native_while(
        lambda progress: tallies.running(progress[0], limits) & progress[2],
        advance,
        (tally, jnp.int32(0), valid & began),
        (hidden, recorder.begin(tally)),
    )
    summary = tallies.summarise(tally, model.population, limits, valid)
    grid, events, people = recorder.finish(record, tally, summary)
    cases = None if grid is None else jnp.maximum(grid.infectious + grid.removed, -1)
    return replace(summary, grid=grid, cases_so_far=cases, events=events, people=people)
