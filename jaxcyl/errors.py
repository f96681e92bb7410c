"""The error that users can mend themselves."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad configuration or data. The message names the cause and the remedy."""


def suggest(word: object, known: Iterable[object]) -> str:
    """Name the known word nearest to a mistyped one, or list them when none is near."""
    names = [str(name) for name in known]
    by_lower_case = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Choose from: {', '.join(names[:30])}{', ...' if len(names) > 30 else ''}."
