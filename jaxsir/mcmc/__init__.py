"""Data-augmentation MCMC: the posterior, pure kernels for it, and one driver.

A kernel is a jitted function `kernel(key, state, *, posterior, ...) -> (state, info)` that leaves
the posterior invariant. With its keywords bound, it is a step, which `run` takes.
"""

from jaxsir.mcmc.driver import in_turn, repeated, run
from jaxsir.mcmc.kernels.block import update_gamma_and_block, update_infection_block
from jaxsir.mcmc.kernels.cluster import update_infection_cluster, update_time_scale
from jaxsir.mcmc.kernels.collapsed import update_collapsed
from jaxsir.mcmc.kernels.exact import ExactTuning, update_exact
from jaxsir.mcmc.kernels.gibbs import update_beta, update_gamma
from jaxsir.mcmc.kernels.hamiltonian import HamiltonianTuning, update_hamiltonian
from jaxsir.mcmc.kernels.hidden_cases import update_hidden_cases
from jaxsir.mcmc.kernels.latent_period import update_latent
from jaxsir.mcmc.kernels.noncentred import update_gamma_noncentred
from jaxsir.mcmc.kernels.removal_times import update_removal_times
from jaxsir.mcmc.kernels.shape import (
    update_shape,
    update_shape_at_fixed_rate,
    update_shape_noncentred,
)
from jaxsir.mcmc.kernels.single_site import update_infection_times
from jaxsir.mcmc.particles.kernel import ParticlePosterior, update_particles
from jaxsir.mcmc.particles.proposal import ParticleTuning
from jaxsir.mcmc.posterior import Info, Posterior, State
from jaxsir.mcmc.start import initial_state

__all__ = [
    "ExactTuning",
    "HamiltonianTuning",
    "Info",
    "ParticlePosterior",
    "ParticleTuning",
    "Posterior",
    "State",
    "in_turn",
    "initial_state",
    "repeated",
    "run",
    "update_beta",
    "update_collapsed",
    "update_exact",
    "update_gamma",
    "update_gamma_and_block",
    "update_gamma_noncentred",
    "update_hamiltonian",
    "update_hidden_cases",
    "update_infection_block",
    "update_infection_cluster",
    "update_infection_times",
    "update_latent",
    "update_particles",
    "update_removal_times",
    "update_shape",
    "update_shape_at_fixed_rate",
    "update_shape_noncentred",
    "update_time_scale",
]
