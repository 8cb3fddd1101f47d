"""Drawing users' names as plain text, whatever characters they hold."""

import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import font_manager, rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.text import Text

__all__ = [
    "amount",
    "axis_label",
    "legend",
    "plain",
    "quantity",
    "share_label",
    "short",
    "ticks",
    "value_label",
]

_ELLIPSIS = "\N{HORIZONTAL ELLIPSIS}"
_LEGEND_CHARACTERS_PER_INCH = 13


def _printable(name: Any) -> str:
    return "".join(" " if unicodedata.category(c) in ("Cc", "Cs", "Cn") else c for c in str(name))


def short(name: Any, width: int = 36) -> str:
    """A name on one line. A long one loses its middle, since names often differ only at one end."""
    text = _printable(name)
    if len(text) <= width:
        return text
    tail = (width - 1) // 2
    return text[: width - 1 - tail] + _ELLIPSIS + text[-tail:]


@cache
def _family_with(character: str, default: str) -> str | None:
    """An installed font that has a character which the font file `default` lacks."""
    if font_manager.get_font(default).get_char_index(ord(character)):
        return None
    for font in font_manager.fontManager.ttflist:
        if font.style == "normal" and font.weight == 400 and not font.name.startswith("Last Resort"):
            with suppress(OSError, RuntimeError):
                if font_manager.get_font(font.fname).get_char_index(ord(character)):
                    return font.name
    return None


def plain(text: Text) -> Text:
    """Stop a text from being read as mathematics, and give it fonts for all its characters."""
    text.set_parse_math(False)
    text.set_usetex(False)
    if not text.get_text().isascii():
        default = font_manager.findfont(text.get_fontproperties())
        found = (_family_with(c, default) for c in text.get_text() if not c.isascii())
        text.set_fontfamily([*rcParams["font.family"], *dict.fromkeys(filter(None, found))])
    return text


def ticks(axis: Axis, places: Iterable[float], names: Iterable[Any], width: int = 36, **style: Any) -> None:
    axis.set_ticks(list(places), [short(name, width) for name in names], **style)
    axis.set_tick_params(length=0)
    for tick in axis.get_major_ticks():
        plain(tick.label1)
        plain(tick.label2)  # shown if the user moves the ticks to the other side


def axis_label(axis: Axis, name: Any) -> None:
    plain(axis.set_label_text(textwrap.fill(short(name, 80), 34)))


def amount(value: float, among: Any = None, sign: str = "") -> str:
    """A number with two decimals, or as many as suit the largest of those that it stands `among`."""
    size = float(np.nanmax(np.abs(value if among is None else among))) or 1.0
    power = int(np.floor(np.log10(size)))
    decimals = 2 if -1 <= power <= 0 else max(0, (2 if power > 0 else 1) - power)
    return f"{value:{sign},.{decimals}f}".replace("-", "\N{MINUS SIGN}")


def share_label(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 or share == 0 else "<1%"


def value_label(value: Any) -> str:
    if pd.isna(value):
        return "(missing)"
    if isinstance(value, pd.Timestamp):
        return str(value.date())
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def quantity(axis: Axis, text: str) -> None:
    """Label an axis with words of ours around a unit that may be the user's."""
    plain(axis.set_label_text(text))


def legend(ax: Axes, handles: Sequence[Artist], names: Sequence[Any], columns: int = 2) -> None:
    """A legend above the axes. The names go in afterwards, since matplotlib may drop one like "_a"."""
    names = [short(name, 30) for name in names]
    room = _LEGEND_CHARACTERS_PER_INCH * ax.bbox.width / ax.figure.dpi
    columns = max(1, min(columns, int(room / (max(map(len, names), default=0) + 6))))
    box = ax.legend(
        handles,
        ["-"] * len(handles),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
        columnspacing=1.2,
    )
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set_text(name)
        plain(text)
