"""The one exception that users' mistakes raise, and help in wording it."""

from collections.abc import Collection
from difflib import get_close_matches


class InputError(ValueError):
    """Input that cannot be used. The message gives the place, the cause and the remedy."""


def suggest(name: str, known: Collection[str]) -> str:
    """A sentence that points from a mistyped name to the nearest known one, or lists them."""
    folded = {option.casefold(): option for option in known}
    if nearest := get_close_matches(name.casefold(), folded, n=1):
        return f"Did you mean '{folded[nearest[0]]}'?"
    if not known:
        return "None is allowed here."
    return f"Choose from: {', '.join(list(known)[:20])}{', ...' if len(known) > 20 else ''}."


def quoted(value: object) -> str:
    """A user's value for a message: quoted, on one line and of bounded length."""
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:77]}..."
