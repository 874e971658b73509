"""TOML as people save and type it: any usual encoding, typographic signs, Greek keys."""

import codecs
import re
import tomllib
from typing import Any

from app.errors import CaseError, log

# Strings and comments, which stay as they are; then what may need mending outside them.
_LEXEME = re.compile(
    r'''(?P<string>"""(?s:.*?)"""|\'\'\'(?s:.*?)\'\'\'|"(?:\\.|[^"\\\n])*"|'[^'\n]*')'''
    r"|(?P<comment>#[^\n]*)|[“„](?P<curly>[^“”\n]*)[”“]|(?P<word>[\w-]+)|(?P<other>[^\x00-\x7f])"
)
_HINTS = (
    (r'=\s*"[^"]*\\', "In a path, write / for \\."),
    (r"=\s*[-+]?\d+,\d", "A decimal point is '.', not ','."),
    (r"=\s*[-+]?(\.\d|\d+\.(?!\d))", "A number needs a digit on each side of its point."),
    (r"(?i)=\s*(?-i:(?!true|false))(true|false|yes|no)\b", "Write true or false, in lower case."),
    (r"=\s*[^\s\"'\[{]*[A-Za-z*/^(]", "Text and expressions go in double quotes."),
)


def decode(raw: bytes) -> str:
    for mark, encoding in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF32_BE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", errors="replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        text = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in raw)
    if not _LEXEME.sub(lambda m: "" if m["comment"] else m[0], text).isascii():
        log.warning(
            "The case file is not UTF-8, and was read as Windows-1252. If names look wrong, "
            "save it as UTF-8."
        )
    return text


def parse_toml(text: str) -> dict[str, Any]:
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
    try:
        return tomllib.loads(_LEXEME.sub(_mend, text))
    except (ValueError, RecursionError) as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
        hint = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "")
        shown = f" The line is: {line[:100]}" if line else ""
        raise CaseError(f"not valid TOML: {error}. {hint}{shown}".replace("  ", " ")) from None


def _mend(match: re.Match[str]) -> str:
    if match["curly"] is not None:
        return f'"{match["curly"]}"'
    if word := match["word"]:
        return word if word.isascii() else f'"{word}"'
    if sign := match["other"]:
        return "-" if sign in "−–" else " " if sign.isspace() or sign in "\ufeff\u200b" else sign
    return match[0]


def parse_setting(setting: str) -> tuple[str, Any]:
    """KEY=VALUE from the command line; VALUE is TOML, or else a bare string."""
    key, equals, value = setting.partition("=")
    if not equals:
        raise CaseError(f"--set {setting}: expected KEY=VALUE, such as time.steps=800.")
    try:
        (parsed,) = parse_toml(f"value = {value}").values()
    except ValueError:
        return key.strip(), value.strip()
    # A bare Greek name or a date is more likely meant as text.
    return key.strip(), parsed if isinstance(parsed, str | int | float | list | dict) else value


def split_key(key: str) -> list[str]:
    """The parts of a dotted key; a number in a list's place is an index, as in terms[0].alpha."""
    try:
        level: Any = parse_toml(re.sub(r"\[(\d+)\]", r".\1", key) + " = 0")
    except CaseError:
        level = {}
    parts = []
    while isinstance(level, dict):
        if len(level) != 1:
            raise CaseError(f"'{key}' is not a key. A key looks like time.steps.")
        ((part, level),) = level.items()
        parts.append(part)
    return parts
