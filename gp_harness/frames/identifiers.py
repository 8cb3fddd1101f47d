"""Recognise columns that name a row or a person instead of describing one."""

import re
from collections.abc import Hashable

__all__ = ["is_id_name", "is_identifier"]

_MIN_DISTINCT = 10
_WORD_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])|[\W_]+")
_NUMBER = " ?(?:id|key|nbr|no|num|number)"
_PERSON = re.compile(rf"(?:patient|pat|pt|subject|u?subj|person|participant|member){_NUMBER}|mrn|ssn")
_ID = re.compile(
    rf"(?:encounter|hadm|stay|record|case|row){_NUMBER}|(?:.* )?(?:id|identifier|mrn|[gu]uid)|id .*"
    "|index|level 0|unnamed 0"
)


def _words(name: Hashable) -> str:
    return _WORD_BREAK.sub(" ", str(name)).strip().lower()


def is_id_name(name: Hashable) -> bool:
    """Whether the name says that the column's whole numbers are labels, not amounts."""
    words = _words(name)
    return bool(_PERSON.fullmatch(words) or _ID.fullmatch(words))


def is_identifier(name: Hashable, distinct: int, rows: float) -> bool:
    """Whether a column of labels has too few repeats to learn from, or is named as a person's id."""
    if distinct < _MIN_DISTINCT:
        return False
    if _PERSON.fullmatch(_words(name)):
        return True
    return distinct > (0.5 if is_id_name(name) else 0.9) * rows
