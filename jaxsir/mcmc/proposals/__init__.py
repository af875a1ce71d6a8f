"""What several kernels share: ways to move a state, and to accept the move."""
