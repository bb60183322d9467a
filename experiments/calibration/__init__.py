"""Fitting a scenario's keys to counts."""
