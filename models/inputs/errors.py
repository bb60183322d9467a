"""The one exception that users are meant to see, and help with its wording."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A scenario, design, file or formulation is wrong. The message says where, and the remedy."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    names = list(known)
    close = [name for name in names if name.rpartition(".")[2] == word]
    close = close or difflib.get_close_matches(word.lower(), names, n=1)
    if close:
        return f"Did you mean '{close[0]}'?"
    return f"Choose from: {', '.join(names)}." if names else "There are none to choose from."


def brief(value: object) -> str:
    """A user's value as quoted in a message: escaped, and cut when long."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
