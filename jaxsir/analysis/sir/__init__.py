"""The SIR model's side of the `FittedModel` protocol."""
