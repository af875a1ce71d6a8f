"""Stage 5: from times and counts to new cases in intervals of one width."""
