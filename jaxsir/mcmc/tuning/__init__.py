"""Learning the kernels' settings during warm-up."""
