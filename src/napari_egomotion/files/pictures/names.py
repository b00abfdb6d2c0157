"""The order of files' names."""

import re
from collections.abc import Sequence
from decimal import Decimal

# Three numbers with dots between them are a date or a version.
_DECIMAL = r"(?<!\d\.)(?<!\d)\d+\.\d+(?!\.?\d)"
_MINUS = r"(?<=[_=])-(?=\d)"


def number_pattern(names: Sequence[str]) -> re.Pattern[str]:
    """What a number is in these names: 0.25 may be one or two, and _-5 may be negative."""
    fractions = {n.partition(".")[2] for name in names for n in re.findall(_DECIMAL, name)}
    shortest = min(map(len, fractions), default=0)
    # Only a counter goes from 1.9 to 1.10.
    counter = any(len(digits) > shortest and digits.endswith("0") for digits in fractions)
    signed = len({bool(re.search(_MINUS, name)) for name in names}) > 1
    digits = r"\d+" if counter else rf"{_DECIMAL}|\d+"
    return re.compile(rf"((?:{_MINUS})?(?:{digits}))" if signed else f"({digits})")


def natural_keys(names: Sequence[str]) -> list[list[str | Decimal]]:
    """Keys that sort frame2 before frame10 and 0.25 before 0.5, in any letter case."""
    number = number_pattern(names)
    return [
        [Decimal(part) if i % 2 else part for i, part in enumerate(number.split(name.casefold()))]
        for name in names
    ]
