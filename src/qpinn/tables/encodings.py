"""Detects the code page of text that is not Unicode."""

import re
from contextlib import suppress

from qpinn.tables.dates import DATE_WORDS
from qpinn.values.dates import folded

_CODE_PAGES = ("gb18030", "cp932", "cp950", "cp949", "cp1251")
_SAMPLE_BYTES = 20_000


def code_page(content: bytes) -> str:
    """Guess the code page. A table has too few words for statistical detection alone, so the code pages are first tried
    for one that decodes a word for 'date'."""
    cells = re.findall(rb"[^\t\n\r,;]*[\x80-\xff][^\t\n\r,;]*", content[: 50 * _SAMPLE_BYTES])
    sample = b"\n".join(list(dict.fromkeys(cells))[:200])[:_SAMPLE_BYTES]
    # In Western text, non-ASCII bytes come alone or in pairs; in other scripts they fill whole words.
    if not re.search(rb"[\x80-\xff]{3}|(?:[\x81-\x9f][\x40-\xfc]){2}|^[\x81-\xfe]{2}$", sample, re.MULTILINE):
        return "cp1252"
    for name in _CODE_PAGES:
        with suppress(UnicodeError):
            text = folded(sample.decode(name))
            if any(word in text for word in DATE_WORDS if not word.isascii() and len(word) > 1):
                return name
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=[*_CODE_PAGES, "cp1252"]).best()
    return best.encoding if best else "cp1252"
