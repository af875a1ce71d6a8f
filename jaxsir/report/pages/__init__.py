"""The HTML pages, and their sections."""
