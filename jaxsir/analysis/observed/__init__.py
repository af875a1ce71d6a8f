"""Models whose likelihood is a particle filter: their fits, and what checks and forecasts ask."""
