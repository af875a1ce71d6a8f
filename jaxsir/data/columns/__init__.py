"""Stage 3: what the columns mean, and so which rows, times and counts to take."""
