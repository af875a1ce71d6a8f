"""From a spreadsheet's file to its sheets. `formats` chooses the reader."""
