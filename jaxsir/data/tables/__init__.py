"""Stage 2: from rows of cells to a table, without its titles, totals and notes."""
