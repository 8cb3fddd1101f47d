"""The levels of a category: which spellings are one level, their order, and look-up."""

import datetime as dt
import re
from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .cells import Value
from .numerals import parse_numeral
from .text import fold

__all__ = ["MAX_LEVELS", "POOLED", "UNSEEN", "Vocabulary", "label_of", "level_key", "sort_key"]

MAX_LEVELS = 2000
POOLED = "(rare levels)"
UNSEEN = -1

_EXPORTED_INTEGER = re.compile(r"-?\d+\.0")
_DIGITS = re.compile(r"(\d{1,100})")


def label_of(value: Value) -> str:
    """The text of a value, the same whether a file's 3 was read as 3, 3.0 or "3.0"."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else f"{value:.15g}"
    text = str(value)
    if isinstance(value, str | dt.datetime):
        return text[:-2] if _EXPORTED_INTEGER.fullmatch(text) else text.removesuffix(" 00:00:00")
    return text


def level_key(value: Value) -> str:
    return fold(label_of(value))


def _number_key(key: str) -> str | None:
    """What a key would become if its file were read as numbers: "7" for "007", "1" for "true"."""
    if key.isdecimal():
        return key.lstrip("0") or "0"
    numeral = parse_numeral(key)
    if numeral is None or numeral.unit or numeral.bounded:
        return None
    return label_of(numeral.comma if numeral.point is None else numeral.point)


def sort_key(key: str) -> tuple[Any, ...]:
    """Numbers by value, then text in natural order ("ward2" before "ward10")."""
    if (number := _number_key(key)) is not None:
        return (0, float(number), key)
    return (1, [int(part) if i % 2 else part for i, part in enumerate(_DIGITS.split(key))], key)


def _by_number(keys: list[str]) -> dict[str, list[str]]:
    spellings: dict[str, list[str]] = {}
    for key in keys:
        if (number := _number_key(key)) is not None:
            spellings.setdefault(number, []).append(key)
    return spellings


@dataclass(frozen=True)
class Vocabulary:
    """The levels with a code of their own, in code order, and the rare ones that share the next code."""

    labels: list[str]
    pooled: list[str]
    from_numbers: bool  # Some training values were numbers, so their spelling in the file is unknown.

    @classmethod
    def learn(cls, present: list[tuple[Any, float]], limit: int | None) -> "Vocabulary":
        """Collect levels from (value, count) pairs. A level is shown in its commonest spelling."""
        from_numbers = any(isinstance(value, int | float) for value, _ in present)
        texts = {level_key(value) for value, _ in present if isinstance(value, str)}
        written = _by_number(list(texts)) if from_numbers else {}
        spellings: dict[str, Counter[str]] = defaultdict(Counter)
        for value, count in present:
            key = level_key(value)
            if key not in texts and len(written.get(_number_key(key) or "", ())) == 1:
                continue  # pandas parsed part of a long file as numbers: 7 is the text "007".
            spellings[key][label_of(value)] += int(count)
        keys = sorted(spellings, key=sort_key)
        kept = set(sorted(keys, key=lambda key: -spellings[key].total())[:limit])
        labels = [min((-n, label) for label, n in spellings[key].items())[1] for key in keys if key in kept]
        return cls(labels, [key for key in keys if key not in kept], from_numbers)

    @property
    def levels(self) -> list[str]:
        return [*self.labels, POOLED] if self.pooled else list(self.labels)

    @cached_property
    def _codes(self) -> dict[str, int]:
        own = {fold(label): code for code, label in enumerate(self.labels)}
        return dict.fromkeys(self.pooled, len(self.labels)) | own

    @cached_property
    def _numbers(self) -> dict[str, list[str]]:
        return _by_number(list(self._codes))

    def code(self, value: Value, name: Hashable) -> int:
        """The code of a value that is not missing, or UNSEEN."""
        key = level_key(value)
        lost_spelling = isinstance(value, int | float) and not self.from_numbers
        if key in self._codes and not lost_spelling:
            return self._codes[key]
        # Two texts such as "0389" and "389" are different codes, but a number matches either.
        matches = self._numbers.get(_number_key(key) or "", []) if lost_spelling or self.from_numbers else []
        if len(matches) > 1 and lost_spelling:
            raise ValueError(
                f"Column {name!r} holds the number {value!r}, which could be the code {matches[0]!r} or "
                f"{matches[1]!r}. Read the column as text, e.g. with dtype={{{name!r}: str}}."
            )
        return self._codes[matches[0]] if len(matches) == 1 else self._codes.get(key, UNSEEN)
