"""A self-contained HTML report for readers with no Python."""

from .write import write_report

__all__ = ["write_report"]
