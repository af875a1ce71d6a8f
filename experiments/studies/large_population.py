"""A thousand people: runs against the ODE, the chance of an outbreak, steps, and extinction."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxsir
from experiments.studies.common import (
    BLUE,
    DARK,
    GREEN,
    ORANGE,
    batched,
    key,
    mean,
    panels,
    share,
    with_error,
)
from experiments.tables import heading, row
from jaxsir import ready_made, report

POPULATION, GAMMA = 1_000, 1 / 3
STEPS = {"Step of 1": 1.0, "Step of 0.1": 0.1, "1 / total rate": "inverse-rate", "Default": None}


def against_the_ode(models: dict, axes: np.ndarray, runs: int) -> Iterator[str]:
    yield from heading("Model", "Major outbreaks", "Their mean size", "The ODE's")
    for number, (name, model) in enumerate(models.items()):
        outbreaks = jaxsir.ensemble(key(number), model, runs)
        size = float(jaxsir.simulate(key(0), model, method="ode").final_size)
        report.plot_runs(key(number), model, axes[number, 0], runs=50).set_title(name, loc="left")
        report.plot_final_size(outbreaks, axes[number, 1]).axvline(size, color=ORANGE)
        is_major = outbreaks.final_size - 10 >= jaxsir.answers(model, outbreaks).major_from
        yield row(name, share(is_major), mean(outbreaks.final_size[is_major]), f"{size:.1f}")


def taking_off(axes: np.ndarray, runs: int) -> Iterator[str]:
    r0, initial = np.arange(0.5, 4.01, 0.25), np.array([1, 2, 5])
    yield from heading("At R0 = 1.5", *(f"{count} initial" for count in initial))
    for build, ax in zip((ready_made.sir, ready_made.sis), axes, strict=True):
        grid = jaxsir.simulate_grid(
            key(2),
            lambda initial, r0, build=build: build(POPULATION, r0 * GAMMA, GAMMA, initial=initial),
            {"initial": initial, "r0": r0},
            runs,
            # SIS may never end, and so many events settle whether it has taken off.
            max_events=2_000,
        )
        name, (chances, errors) = build.__name__.upper(), grid.probability_major
        for count, chance, colour in zip(initial, chances, (BLUE, ORANGE, GREEN), strict=True):
            ax.plot(r0, chance, ".", color=colour, label=f"{count} initial")
            ax.plot(r0, 1 - np.minimum(1 / r0, 1) ** count, color=colour, linewidth=1)
        ax.set(title=f"{name}, and 1 - (1 / R0)^I0", xlabel="R0", ylabel="Chance of an outbreak")
        ax.legend(frameon=False)
        yield row(name, *map(with_error, chances[:, r0 == 1.5].flat, errors[:, r0 == 1.5].flat))
    yield row("Branching process", *(f"{1 - 1.5**-count:.3f}" for count in initial.tolist()))


def steps(model: jaxsir.CompartmentModel, ax: Axes, runs: int) -> Iterator[str]:
    yield from heading("Method", "Mean size", "Its sd", "Mean peak", "Steps")
    leaps = {name: {"method": "tau-leap", "step": step} for name, step in STEPS.items()}
    for number, (name, options) in enumerate({"Exact": {}, **leaps}.items()):
        outbreaks = jaxsir.ensemble(key(10 + number), model, runs, **options)
        sizes, style = outbreaks.final_size, {"color": DARK, "alpha": 0.2} if not options else {}
        kind = "step" if options else "stepfilled"
        ax.hist(sizes, np.arange(0, 801, 20), density=True, histtype=kind, label=name, **style)
        work = f"{outbreaks.event_count.mean():,.0f}"
        yield row(name, mean(sizes), batched(np.std, sizes), mean(outbreaks.peak), work)
    ax.set(title="Exact, and by Poisson steps", xlabel="Final size", yticks=[])
    ax.legend(frameon=False, fontsize="small")


def extinction(axes: np.ndarray, runs: int) -> Iterator[str]:
    model = ready_made.predator_prey(120, 80, birth=1, predation=0.01, death=1)
    times = np.linspace(0, 200, 1_001)
    # Without predators the prey grow without end, so a run is cut short after many events.
    limits = {"until": times[-1], "max_events": 400_000}
    outbreaks = jaxsir.ensemble(key(3), model, runs, **limits)
    ends = outbreaks.extinction_time
    unknown = np.isinf(ends) & (outbreaks.status == jaxsir.Status.MAX_EVENTS)
    one = jaxsir.ensemble(key(3), model, 1, save=jaxsir.Save(times=times), **limits).grid
    for name, colour in (("prey", BLUE), ("predators", ORANGE)):
        axes[0].plot(times[times < ends[0]], getattr(one, name)[0, times < ends[0]], color=colour)
    axes[0].set(title="Prey and predators (orange)", xlabel="Time", ylabel="Number")
    axes[1].plot(times, (ends[:, None] <= times).mean(0), color=ORANGE)
    axes[1].set(xlabel="Time", ylabel="Chance that predators are extinct")
    yield from heading("Predators are extinct by time", "25", "50", "100", "200", "Unknown")
    yield row("Chance", *(share(ends <= time) for time in (25, 50, 100, 200)), share(unknown))


def study(figure: Figure, small: bool) -> Iterator[str]:
    axes, runs = panels(figure, 3, 3), 300 if small else 20_000
    sir = ready_made.sir(POPULATION, 1.5 * GAMMA, GAMMA, initial=10)
    seir = ready_made.seir(POPULATION, 1.5 * GAMMA, GAMMA, latent_rate=0.5, initial=10)
    yield from against_the_ode({"SIR": sir, "SEIR": seir}, axes, runs)
    yield from taking_off(axes[:2, 2], runs)
    yield from steps(sir, axes[2, 0], runs)
    yield from extinction(axes[2, 1:], runs // 5)
