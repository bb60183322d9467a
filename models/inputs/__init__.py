"""Scenarios, and users' text files."""
