"""The command line."""

from hovtcs.experiments.cli.commands import app, main, repeat_flags

__all__ = ["app", "main", "repeat_flags"]
