"""The SIR model with changes in beta, imports or imperfect records."""
