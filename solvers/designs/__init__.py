"""The leader's variables, their ranges and their genes."""
