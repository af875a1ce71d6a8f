"""The usual compartment models. Any argument may be an array, or be traced."""

from jaxsir.models.compartments.ready_made import predator_prey, seir, sir, sis

__all__ = ["predator_prey", "seir", "sir", "sis"]
