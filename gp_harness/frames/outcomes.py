"""Outcomes that are not labels: amounts, counts with their exposure, and times to an event.

With `whole=False`, a reader makes only the checks that hold row by row, as a part of a table needs. The
`check_` functions make the others, from totals that can be gathered over the parts.
"""

import datetime as dt
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .cells import Cells, plain_numbers
from .numerals import NO_RESULT, decimal_mark, parse_numeral, resolve_numeral
from .table import Table
from .targets import count_rows, read_vector

__all__ = [
    "check_amounts",
    "check_survival",
    "read_amounts",
    "read_exposure",
    "read_horizons",
    "read_survival",
]

_TIME_NAME = re.compile(r"(fu|surv|survival|followup|event)?(times?|days)|t|duration|timetoevent|followup")
_EVENT_NAME = re.compile(r"events?|e|status|observed|eventobserved|death|dead|died")
_ENTRY_NAME = re.compile(r"(t|time)?(start|entry)(time)?")
_OPPOSITE_NAME = re.compile(r"(?<!li)cens|cnsr|alive|survived|survivor|eventfree")
_EVENT_WORDS = dict.fromkeys(("yes", "y", "t", "event", "dead", "died", "death", "deceased"), 1.0)
_EVENT_WORDS |= dict.fromkeys(("no", "n", "f", "censored", "alive", "living"), 0.0)
_FORM = "Pass a DataFrame with the columns 'time' and 'event', or scikit-survival's structured array."


def read_amounts(y: Any, X: Any, counts: bool, *, whole: bool = True) -> np.ndarray:
    """A new float64 vector of finite numbers, whole and not negative if `counts`. Durations become days."""
    _require(y)
    values = _numbers(_column(y, X, "y"), "y")
    if counts:
        other = "or, if y is not a count, use family='gaussian'."
        _refuse(values < 0, values, "y is a count and cannot be negative", f"Correct these rows {other}")
        _refuse(values > 2**53, values, "y is a count and cannot exceed 2^53", f"Correct these rows {other}")
        mend = f"For a rate, pass the count as y and its denominator as exposure; {other}"
        _refuse(values != np.round(values), values, "y is a count and cannot be fractional", mend)
    if whole:
        check_amounts(len(values), values.min(initial=np.inf), values.max(initial=-np.inf))
    return values


def check_amounts(n_rows: int, least: float, greatest: float) -> None:
    """Refuse a whole table's amounts if there is nothing to learn from them."""
    _check_rows(n_rows)
    if least == greatest:
        raise ValueError(
            f"y is constant: it is {least:g} in every row, so there is nothing to learn. Check that it is "
            "the right column, and that the rows were not selected by it."
        )


def read_exposure(exposure: Any, X: Any) -> np.ndarray | None:
    """A new float64 vector of exposures above zero. One number stands for all rows; durations become days."""
    if exposure is None:
        return None
    if isinstance(exposure, int | float | np.number | dt.timedelta):
        exposure = pd.Series([exposure]).repeat(count_rows(X)).array
    values = _numbers(_column(exposure, X, "exposure"), "exposure")
    mend = "Pass the time or size at risk itself, not its logarithm."
    _refuse(values < 0, values, "exposure cannot be negative", mend)
    mend = "Nothing can be counted in no time: drop these rows, or give them their true exposure."
    _refuse(values == 0, values, "exposure cannot be zero", mend)
    return values


def read_survival(y: Any, X: Any, *, whole: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Each row's time (durations in days) and event (1, or 0 if censored), as new float64 vectors.

    `y` is a table, a structured array, a mapping or a tuple of two vectors. Its names say which column is
    which; failing that, the event is the only one of two columns that holds just 0 and 1.
    """
    _require(y)
    columns, named = _survival_columns(y, X)
    names = ["".join(filter(str.isalnum, str(name).lower())) for name, _ in columns]
    labels = [f"y[{name!r}]" if named else f"column {name} of y" for name, _ in columns]
    roles = _roles_by_name(names, labels)
    values = {j: _numbers(columns[j][1], labels[j], _EVENT_WORDS) for j in roles or (0, 1)}
    t, e = roles or _roles_by_value(values, labels)
    time, event = values[t], values[e]
    # In scikit-survival's arrays, a first field of booleans is the event whatever its name.
    declared = isinstance(y, np.ndarray) and e == 0 and columns[0][1].dtype == bool
    if _OPPOSITE_NAME.search(names[e]) and not declared:
        raise ValueError(
            f"The name of {labels[e]} suggests that 1 means no event. Replace it by a column named 'event' "
            "that is 1 where the event happened and 0 where the row was censored."
        )
    _check_events(time, event, labels[t], labels[e])
    mend = "Count each time from the start of that row's follow-up, and correct or drop these rows."
    _refuse(time < 0, time, f"{labels[t]} is a time and cannot be negative", mend)
    if whole:
        check_survival(len(time), event.sum(), time.min(initial=np.inf), time.max(initial=-np.inf))
    return time, event


def read_horizons(times: Any) -> np.ndarray:
    """One time or several as a new float64 vector, none negative. Durations become days."""
    if times is None or np.ndim(times) > 1:
        raise ValueError("times must be one time or a list of them, in the units of y.")
    values = _numbers(
        pd.Series(list(times) if np.ndim(times) or isinstance(times, range) else [times]), "times"
    )
    _refuse(values < 0, values, "times cannot be negative", "Count them from the start of follow-up.")
    return values


def check_survival(n_rows: int, n_events: float, earliest: float, latest: float) -> None:
    """Refuse a whole table's times and events if there is nothing to learn from them."""
    _check_rows(n_rows)
    if not n_events:
        raise ValueError(
            "y has no events: every row is censored. The event must be 1 or True where it happened; check "
            "its coding, or add rows that had it."
        )
    if earliest == latest:
        raise ValueError(
            f"The time in y is constant: it is {latest:g} in every row. Pass each row's own time to the "
            "event or to censoring. If only the event is known, use HarnessClassifier."
        )


def _require(y: Any) -> None:
    if y is None:
        raise ValueError("This requires y to be passed, but the target y is None.")


def _check_rows(n_rows: int) -> None:
    if n_rows < 2:
        raise ValueError(f"y has {n_rows} sample(s), but a fit needs at least two rows.")


def _refuse(bad: np.ndarray, values: np.ndarray, rule: str, mend: str) -> None:
    if len(rows := np.flatnonzero(bad)):
        raise ValueError(
            f"{rule}, but is so in {len(rows)} of {len(bad)} rows, the first {values[rows[0]]} at position "
            f"{rows[0]}. {mend}"
        )


def _column(data: Any, X: Any, what: str) -> pd.Series:
    if isinstance(data, np.ma.MaskedArray):
        data = np.where(np.ma.getmaskarray(data), np.nan, data.data.astype(object))
    return read_vector(data, X, what)


def _numbers(series: pd.Series, what: str, words: Mapping[str, float] | None = None) -> np.ndarray:
    """The column as a new vector of finite numbers. `words` are texts that stand for numbers."""
    values = plain_numbers(series)
    if values is None:
        cells = Cells.read(series, what)
        if any(isinstance(value, dt.datetime) for value in cells.values):
            raise ValueError(f"{what} holds dates. Subtract the start of follow-up, to get durations.")
        texts = _parse([value for value, _ in cells.present() if isinstance(value, str)], what, words or {})
        parsed = [texts.get(value) if isinstance(value, str) else value for value in cells.values]
        values = np.array(parsed, dtype=np.float64)[cells.codes]
    mend = "Drop these rows from X and y, or fill in their values."
    _refuse(np.isnan(values), values, f"Input {what} contains NaN: it cannot be missing", mend)
    _refuse(np.isinf(values), values, f"Input {what} contains infinity: it cannot be infinite", mend)
    return np.array(values)


def _parse(texts: list[str], what: str, words: Mapping[str, float]) -> dict[str, float]:
    """The number that each text stands for, leaving out the texts that mean missing."""
    known = {text: words[text.lower()] for text in texts if text.lower() in words}
    numerals = {}
    for text in texts:
        if text in known or text.lower() in NO_RESULT:
            continue
        if (numeral := parse_numeral(text)) is None:
            mend = f"If it marks the event, pass {what} == {text!r}." if words else "Recode it as one."
            raise ValueError(f"{what} holds {text!r}, which is not a number. {mend}")
        if numeral.bounded:
            raise ValueError(f"{what} holds {text!r}, which is only a bound. Replace it by a number.")
        numerals[text] = numeral
    if known and numerals and {n.point for n in numerals.values()} - {0, 1}:
        raise ValueError(f"{what} holds {min(known)!r} among numbers. Recode it as a number.")
    if len(units := {numeral.unit: text for text, numeral in numerals.items()}) > 1:
        raise ValueError(f"{what} mixes units, as in {list(units.values())[:2]}. Convert it to one unit.")
    try:
        mark = decimal_mark(numerals.items(), what)
        return known | {text: resolve_numeral(text, n, mark, what) for text, n in numerals.items()}
    except ValueError:
        raise ValueError(
            f"{what} holds {next(text for text in numerals if ',' in text)!r}, and its decimal mark is "
            "unclear. Convert it to numbers first, e.g. with read_csv's decimal= and thousands=."
        ) from None


def _survival_columns(y: Any, X: Any) -> tuple[list[tuple[Any, pd.Series]], bool]:
    """The columns of y with their names or positions, and whether they have names."""
    if isinstance(y, Mapping) or (isinstance(y, tuple) and len(y) == 2):
        named = isinstance(y, Mapping)
        columns = list(y.items() if isinstance(y, Mapping) else enumerate(y))
    elif hasattr(y, "columns") or getattr(getattr(y, "dtype", None), "names", None) or np.ndim(y) == 2:
        table = Table.read(y)
        named, series = table.named, map(table.column, range(len(table.names)))
        # Only a pandas table has an index to compare with that of X.
        vectors = [column if isinstance(y, pd.DataFrame) else column.array for column in series]
        columns = list(zip(table.names, vectors, strict=True) if named else enumerate(vectors))
    else:
        columns = []
    if len(columns) < 2:
        raise ValueError(f"y must hold both a time and an event for each row. {_FORM}")
    return [(name, _column(values, X, "y")) for name, values in columns], named


def _roles_by_name(names: list[str], labels: list[str]) -> tuple[int, int] | None:
    """The positions of the time and the event, or None for two columns whose names do not tell."""
    times, events, entries = (
        [j for j, name in enumerate(names) if pattern.fullmatch(name)]
        for pattern in (_TIME_NAME, _EVENT_NAME, _ENTRY_NAME)
    )
    if entries:
        raise ValueError(
            f"{labels[entries[0]]} looks like a time of entry, but delayed entry is not supported. Count "
            f"each time from the start of that row's follow-up. {_FORM}"
        )
    if len(times) == len(events) == 1:
        return times[0], events[0]
    if len(names) > 2:
        raise ValueError(f"y has {len(names)} columns, and it is unclear which two to use. {_FORM}")
    if len(times) == 1:
        return times[0], 1 - times[0]
    return (1 - events[0], events[0]) if len(events) == 1 else None


def _roles_by_value(values: dict[int, np.ndarray], labels: list[str]) -> tuple[int, int]:
    for codes in ((0, 1), (0, 1, 2)):  # The second finds an event in other codes, to say what is wrong.
        coded = [j for j, column in values.items() if np.isin(column, codes).all()]
        if len(coded) == 1 or not len(values[0]):
            return 1 - coded[0], coded[0]
    raise ValueError(
        f"Cannot tell which of {labels[0]} and {labels[1]} is the event: exactly one must hold just 0 and 1. "
        f"{_FORM}"
    )


def _check_events(time: np.ndarray, event: np.ndarray, time_label: str, label: str) -> None:
    if np.isin(event, (0, 1)).all():
        return
    codes = np.unique(event)
    if np.isin(codes, (1, 2)).all():
        mend = f"If 1 is censored and 2 is the event, as in R, replace it by {label} == 2."
    elif np.isin(time, (0, 1)).all() or (np.isin(time, (1, 2)).all() and codes[-1] > 2):
        mend = f"{time_label} looks like one, so time and event seem to be swapped: exchange their names."
    else:
        mend = f"Say which code is the event, as in {label} == {codes[-1]:g}; the rest count as censored."
    shown = ", ".join(f"{code:g}" for code in codes[:5]) + (" and more" if len(codes) > 5 else "")
    raise ValueError(f"{label} is the event and must be 0 or 1, but holds {shown}. {mend}")
