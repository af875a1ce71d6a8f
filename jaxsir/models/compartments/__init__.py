"""Models of counts in compartments, with rates written as text or as functions."""
