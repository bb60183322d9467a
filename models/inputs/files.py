"""Reading users' text files, however their editor saved them."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from hovtcs.models.inputs.errors import InputError

MAX_FILE_BYTES = 20_000_000

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the file's name.") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_FILE_BYTES // 10**6} MB. Split it.")
    return data


def detect_encoding(data: bytes) -> str | None:
    """The encoding that the bytes show, or None for a legacy code page, which they cannot show."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def decode(data: bytes, encoding: str, path: Path, remedy: str = "Save it as UTF-8.") -> str:
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Use a name such as cp1252 or shift_jis.") from None
    except UnicodeError:
        raise InputError(f"{path} is not readable as {encoding} text. {remedy}") from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path) -> str:
    data = read_bytes(path)
    encoding = detect_encoding(data)
    if encoding is None:
        lines = data.decode("utf-8", errors="replace").split("\n")
        # A code page does no harm in a comment; anywhere else its meaning would be a guess.
        for number, line in enumerate(lines, 1):
            code, _, _ = line.partition("#")
            quoted = code.count('"') % 2 or code.count("'") % 2
            if "\ufffd" in (line if quoted else code):
                raise InputError(f"{path}, line {number}: the text is not UTF-8. Save the file as UTF-8.")
        return decode("\n".join(lines).encode(), "utf-8", path)
    return decode(data, encoding, path)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        remedy = 'Write lines such as capacity = 6000 or policy = "hov".'
        if "\\" in text and ("\\" in str(error) or "hex value" in str(error)):
            remedy = "Write a path with /, or in single quotes."
        raise InputError(f"{path} is not valid TOML: {error}. {remedy}") from None
