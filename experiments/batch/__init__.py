"""Sweeps: planning them, running them on processes or a cluster, and storing their results."""
