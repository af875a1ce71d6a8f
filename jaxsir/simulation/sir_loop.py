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

Progress = tuple[Tally, Array]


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

    def run_block(tally: Tally, buffers: Buffers, draws: Any, live: Array) -> tuple[Tally, Buffers]:
        end = tally.events + jnp.where(live, BLOCK, 0)

        def step(tally: Tally, buffers: Buffers, active: ArrayLike) -> tuple[Tally, Buffers]:
            hidden, record = buffers
            draw = jax.tree.map(lambda column: get(column, tally.events & (BLOCK - 1)), draws)
            event = engine.propose(tally, hidden, draw)
            happened = tallies.happens(event, limits, active)
            outcome = Outcome(happened & event.is_infection, happened & ~event.is_infection)
            hidden, person = engine.commit(tally, hidden, draw, event, outcome)
            record = recorder.write(record, tally, event, outcome, person)
            return tallies.apply(tally, event, happened), (hidden, record)

        def proceed(tally: Tally) -> Array:
            return tallies.running(tally, limits) & (tally.events < end)

        return native_while(proceed, step, tally, buffers)

    def advance(
        progress: Progress, buffers: Buffers, active: ArrayLike
    ) -> tuple[Progress, Buffers]:
        tally, _ = progress
        draws, valid = engine.draw(tally.events // BLOCK)
        tally, buffers = run_block(tally, buffers, draws, valid & active)
        return (tally, valid), buffers

    valid = is_valid(model, request)
    tally = tallies.start(model, valid)
    hidden, began = engine.begin(tally)
    (tally, valid), (_, record) = native_while(
        lambda progress: tallies.running(progress[0], limits) & progress[1],
        advance,
        (tally, valid & began),
        (hidden, recorder.begin(tally)),
    )
    summary = tallies.summarise(tally, model.population, limits, valid)
    grid, events, people = recorder.finish(record, tally, summary)
    cases = None if grid is None else jnp.maximum(grid.infectious + grid.removed, -1)
    return replace(summary, grid=grid, cases_so_far=cases, events=events, people=people)
