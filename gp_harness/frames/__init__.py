"""Turn users' tables, labels, weights and subjects into numbers."""

from .column import Column
from .schema import Schema, UnseenValueWarning
from .targets import encode_labels, read_labels, read_subjects, read_weights

__all__ = [
    "Column",
    "Schema",
    "UnseenValueWarning",
    "encode_labels",
    "read_labels",
    "read_subjects",
    "read_weights",
]
