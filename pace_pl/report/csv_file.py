"""Write CSV that a spreadsheet opens correctly, without running any cell as a formula."""

import csv
import io
from collections.abc import Iterable, Sequence

from pace_pl.text import printable

# The full-width forms start a formula in East Asian editions of Excel.
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def csv_bytes(header: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    """Return UTF-8 with the byte order mark that Excel needs. Only text is quoted."""
    stream = io.StringIO()
    csv.writer(stream).writerow(map(_as_text, header))
    writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([_as_text(c) if isinstance(c, str) else c for c in row] for row in rows)
    return stream.getvalue().encode("utf-8-sig")


def _as_text(cell: str) -> str:
    """Put an apostrophe before anything that a spreadsheet would take for a formula.

    That includes what follows a semicolon, where Excel starts a new cell in much of Europe.
    """
    return ";".join(
        "'" + part if part.lstrip(' "').startswith(_FORMULA_STARTS) else part
        for part in printable(cell).split(";")
    )
