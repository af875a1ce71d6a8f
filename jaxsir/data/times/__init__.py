"""Stage 4: from written times to numbers or dates, and back."""
