"""What the text of one cell is: a number, something that was meant to be one, or words."""

import cmath
import math
import re

_SIZE = r"(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:(?:[ed]|\*\^| ?[*x×] ?10\^)[+-]?\d+)?|nan|inf)"
_IMAGINARY = rf"(?:(?P<before>{_SIZE}) ?\*? ?(?:im|[ij])|(?:1(?=[ij] ?\*))?[ij](?: ?\*? ?(?P<after>{_SIZE}))?)"
_SIGN = r"[+-](?: *[+-])?"
_REAL, _REAL_FIRST, _IMAGINARY_FIRST = (
    re.compile(pattern, re.ASCII | re.IGNORECASE)
    for pattern in (
        rf"[+-]?{_SIZE}",
        rf"(?P<real>(?:[+-] ?)?{_SIZE}) *(?P<sign>{_SIGN}) *{_IMAGINARY}",
        rf"(?P<sign>[+-]?) ?{_IMAGINARY}(?: *(?P<real>[+-] *{_SIZE}))?",
    )
)
_POLAR = re.compile(rf"({_SIZE}) ?∠ ?([+-]?{_SIZE}) ?°", re.ASCII)
_RESPELLINGS = [  # rarer spellings, each with the usual one
    (re.compile(pattern, re.ASCII | re.IGNORECASE), usual)
    for pattern, usual in (
        (r"^(?:np\.(?:complex|float)\d+|tensor)\((.*)\)$", r"\1"),  # as Python shows one element
        (r"^'(.*?)'?$", r"\1"),  # a spreadsheet's mark of text, or Python's quotes
        (r"10\^[({]([+-]?\d+)[)}]", r"10^\1"),
        (r"^([+-]?)10\^", r"\g<1>1e"),
        (rf"(?<=[+-]) ?\(([+-]?{_SIZE})\)(?= ?\*? ?[ij])", r"\1"),  # 1+(-2)i
        (rf"([ij]) ?\*? ?\(([+-]?)({_SIZE})\)", r"\2\1\3"),  # 1+j(-2)
        (rf"(?<=[\d.])( ?[+-] ?)([ij]) ?\*?([+-])({_SIZE})", r"\1\3\2\4"),  # 1+j-2, as a format string leaves it
    )
]
_SPOILT = re.compile(r"[\d.] ?[+-] ?(\d[\d.]*(e[+-]?\d+)?[ij]\b|[ij]\d)|^(cos|sin)\(", re.IGNORECASE)
_EXPONENT = re.compile(r"d|\*\^|[*x×]10\^", re.IGNORECASE)  # as Fortran, Mathematica and people write it
_FAILURE = re.compile(  # what spreadsheets, in any language, and programs put where a number failed
    r"#\S+[!?]|#n[/.]?[advb]\b.*|#ref|#{3,}|\*+|\?+|-{1,2}|\.{1,3}|[…⋯⋮]|#?err(or)?(:? ?\d+)?"
    r"|<?n[./]?a\.?>?|null|none|nil|missing|failed|invalid|undefined|overflow|[+-]?(infinity|∞)",
    re.IGNORECASE,
)
_DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d|\d\d?:\d\d)(\b|T).*")
_NUMBERED_NAME = re.compile(r"\d+(_\w+|[ .-]?(re|im|st|nd|rd|th))|\d+ ?[x×] ?\d+", re.IGNORECASE)


def parse_number(cell: str) -> complex | None:
    """`1.5`, `1,5`, `1+2i`, `1-j2`, `-i`, `(1-2j)` or `2∠90°` as a number, and anything else as None."""
    if (number := _usual_number(cell)) is not None:
        return number
    if polar := _POLAR.fullmatch(cell):
        return (
            _real(polar[1]) * cmath.exp(1j * math.radians(angle)) if math.isfinite(angle := _real(polar[2])) else None
        )
    for pattern, usual in _RESPELLINGS:
        cell = pattern.sub(usual, cell)
    return _usual_number(cell)


def _usual_number(cell: str) -> complex | None:
    if _REAL.fullmatch(cell):
        return complex(_real(cell))
    if cell.startswith("(") and cell.endswith(")"):  # only around a complex number: to an accountant, (1.5) is negative
        cell = cell[1:-1].strip()
    match = _REAL_FIRST.fullmatch(cell) or _IMAGINARY_FIRST.fullmatch(cell)
    if not match:
        return None
    imaginary = _real(match["before"] or match["after"] or "1")
    return complex(_real(match["real"] or "0"), -imaginary if match["sign"].count("-") == 1 else imaginary)


def _real(text: str) -> float:
    return float(_EXPONENT.sub("e", text.replace(",", ".").replace(" ", "")))


def is_failure(cell: str) -> bool:
    return _FAILURE.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    return _DATE.fullmatch(cell) is not None


def could_be_name(cell: str) -> bool:
    """Whether a cell that reads as a number is also a usual name for a column, as `i` and `I2` are."""
    return re.fullmatch(r"[ij]\d*", cell, re.IGNORECASE) is not None


def looks_like_data(cell: str) -> bool:
    """A number, the mark of one that failed, or a spoilt one: part of a complex number, or a number and no word."""
    if could_be_name(cell) or is_date(cell) or _NUMBERED_NAME.fullmatch(cell):
        return False
    if parse_number(cell) is not None or is_failure(cell) or _SPOILT.search(cell):
        return True
    words = re.search(r"[^\W\d_]{3}", re.sub(r"(?i)nan|inf|ind|exp|sqrt|complex|deg|rad|np\.float", "", cell))
    start = re.match(r"(?i)\W*((nan|inf)[ij]?\b|exp\(|sqrt\(|complex\(|np\.|[ij]?\W*\d)", cell)
    return not words and start is not None
