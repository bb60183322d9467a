"""A number as someone typed it into a spreadsheet, in any locale. An ambiguous one is refused."""

import re
import unicodedata

from hovtcs.models.inputs.errors import InputError, brief

_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"(?P<whole>[+-]?[1-9]\d{0,2}(?P<mark>[.,' ])\d{3}(?:(?P=mark)\d{3})*)(?P<rest>[.,]\d*)?")


def tidy(text: str) -> str:
    """Without the invisible and look-alike characters that come with pasting."""
    visible = "".join(char for char in text if unicodedata.category(char) != "Cf")
    return " ".join(unicodedata.normalize("NFKC", visible).split())


def parse_number(text: str, point_is_decimal: bool) -> int | float:
    """`point_is_decimal` says that the file's form settles what "1.500" means."""
    text = tidy(text).removeprefix("'").replace("\u2212", "-").replace("\u2019", "'")
    if _EITHER.fullmatch(text) and not (point_is_decimal and "." in text):
        whole, decimal = re.sub("[.,]", "", text), float(text.replace(",", "."))
        unmistakable = f"{decimal:g}" if len(f"{decimal:g}") < len(text) else f"{text}0"
        raise InputError(
            f"{brief(text)} is ambiguous: it may be {whole} or {decimal:g}. Write {whole} or {unmistakable}."
        )
    if _PLAIN.fullmatch(text):
        return float(text.replace(",", "."))
    grouped = _GROUPED.fullmatch(text)
    if grouped and not (grouped["rest"] or "").startswith(grouped["mark"]):
        return float(grouped["whole"].replace(grouped["mark"], "") + (grouped["rest"] or "").replace(",", "."))
    raise InputError(
        f"{brief(text)} is not a number. Write digits alone, or leave the cell empty for the default."
    )
