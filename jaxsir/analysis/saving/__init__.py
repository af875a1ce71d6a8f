"""Fits in files, and back."""
