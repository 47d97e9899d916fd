"""How results show themselves in a notebook."""

from collections.abc import Mapping
from html import escape
from typing import Any


def html_table(title: str, figures: Mapping[str, Any]) -> str:
    """Give a table of names and values. All of it is taken as plain text."""
    texts = {
        name.replace("_", " "): f"{each:.4g}" if isinstance(each, float) else each for name, each in figures.items()
    }
    rows = (f"<tr><th>{escape(name)}</th><td>{escape(str(text))}</td></tr>" for name, text in texts.items())
    return f"<table><caption>{escape(title)}</caption>{''.join(rows)}</table>"
