"""Stage 1: from bytes, or from an object in Python, to rows of cells."""
