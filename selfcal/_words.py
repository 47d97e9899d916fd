"""Phrases for messages."""

from collections.abc import Iterable


def listed(names: Iterable[str], limit: int = 8) -> str:
    """Join some names, cutting a long list short."""
    names = list(names)
    return ", ".join(names[:limit]) + (f" and {len(names) - limit} more" if len(names) > limit else "")
