"""Each plot, as a function that draws on Matplotlib axes."""
