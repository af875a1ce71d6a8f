"""Random numbers that can be drawn inside a compiled loop."""
