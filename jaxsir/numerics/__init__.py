"""Loops, random numbers and checks that know nothing of epidemics. Private."""
