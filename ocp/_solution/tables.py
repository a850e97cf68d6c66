"""How a solution and a path show in a notebook. Every name is escaped."""

from collections.abc import Iterable, Sequence
from html import escape


def html(caption: str, rows: Iterable[Sequence[object]], head: Sequence[str] = ()) -> str:
    def cells(row: Sequence[object], tag: str) -> str:
        texts = (f"{cell:.8g}" if isinstance(cell, float) else str(cell) for cell in row)
        return f"<tr>{''.join(f'<{tag}>{escape(text)}</{tag}>' for text in texts)}</tr>"

    body = "".join(cells(row, "td") for row in rows)
    return f"<p>{escape(caption)}</p>" + f"<table>{cells(head, 'th') * bool(head)}{body}</table>" * bool(body)
