"""The standard studies.

Each is a function `study(figure, small)` that draws on a Matplotlib figure, and yields its finding
as lines of Markdown. `small` cuts the work down to what shows that the study runs.
"""

NAMES = (
    "final_size",
    "large_population",
    "gamma_fit",
    "validation",
    "identifiability",
    "samplers",
    "misfit",
    "abakaliki",
    "pooled_r0",
    "drifting_beta",
)
