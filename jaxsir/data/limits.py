"""Limits on the data, far above real use. docs/data.md states them."""

MOST_BYTES = 50_000_000
# A workbook is slower to read than text. These stop it within a few seconds.
MOST_UNPACKED_BYTES = 100_000_000
MOST_XLS_BYTES = 20_000_000
MOST_WORKBOOK_ROWS = 250_000
MOST_ROWS = 2_000_000
MOST_COLUMNS = 2_000
MOST_CELLS = 10_000_000
MOST_CASES = 1_000_000
MOST_INTERVALS = 10_000_000
