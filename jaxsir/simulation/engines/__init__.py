"""The methods of simulation, each of which takes a set of lanes one block of steps further."""
