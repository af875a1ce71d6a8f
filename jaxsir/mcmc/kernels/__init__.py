"""The transition kernels, one kind a file."""
