"""What many simulations say: `answers` and `simulate_grid`."""
