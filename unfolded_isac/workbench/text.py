"""A user's text stays text: in a CSV cell, in Markdown, and on a console that lacks its letters."""

import codecs
import io
import re
import sys
import unicodedata

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")  # how a spreadsheet recognises one
_MARKUP = re.compile(r"[\\`*$<\[\]|&~]|(?<![^\W_])_|_(?![^\W_])")  # an underscore within a word is not markup
_PLAIN_SYMBOLS = {"−": "-", "–": "-", "∘": "o", "≤": "<=", "≥": ">=", "√": "sqrt ", "±": "+/-", "°": " deg", "×": "x"}


def one_line(text: object) -> str:
    return " ".join(str(text).split())


def no_formula(text: str) -> str:
    """With the apostrophe that makes a spreadsheet read a cell as text, where it would not otherwise."""
    return f"'{text}" if _FORMULA.match(text) else text


def no_markup(text: object) -> str:
    """Markdown that shows `text` as it is, on one line."""
    return _MARKUP.sub(r"\\\g<0>", one_line(text))


def code(text: object) -> str:
    """A Markdown code span that no backtick in `text` can end."""
    text = one_line(text)
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"`{text}`" if len(fence) == 1 else f"{fence} {text} {fence}"


def without_code(text: str) -> str:
    """The text that `code` was given, for where there is no Markdown."""
    return re.sub(r"^(`+) ?(.*?) ?\1$", r"\2", text)


def spell_out_on_console() -> None:
    """From now on, print "rho" where the console's encoding has no ρ, in place of raising an error."""
    codecs.register_error("spell_out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell_out")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(letter: str) -> str:
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, "")):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].capitalize()
    return _PLAIN_SYMBOLS.get(letter) or letter.encode("ascii", "backslashreplace").decode()
