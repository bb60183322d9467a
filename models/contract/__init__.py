"""A Pyomo model read as a leader and a follower, and loading a formulation file."""
