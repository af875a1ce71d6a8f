"""From cases to a `Fit`: running chains until they converge, and warning of what is doubtful."""
