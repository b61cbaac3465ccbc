"""What jaxsk raises and warns about when its input is at fault."""

import difflib
import sys
import warnings
from collections.abc import Iterable

_INSIDE = ("jaxsk.", "equinox.")  # Equinox stands between a caller and a module's methods


class InputError(ValueError):
    """The `ValueError` for input that cannot be used. Its message names the cause and the way out.

    Example:
        >>> try:
        ...     sk.Exponential(-1.0)
        ... except sk.InputError as error:
        ...     print("lengthscale" in str(error))
        True
    """


class InputWarning(UserWarning):
    """The warning for input that was used, but perhaps not as it was meant.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     data = sk.Data([0.3, -0.1, 1.2], sk.Sites(x=[0.0, np.nan, 2.5]))
        >>> caught[0].category is sk.InputWarning, len(data.sites)
        (True, 2)
    """


def warn(message: str) -> None:
    """Issues an `InputWarning` that points at the caller's own line, outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InputWarning, stacklevel=level)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The refusal of a misspelt name, which lists the nearest names and then the choices."""
    names = [str(each) for each in known]
    by_folded = {each.casefold(): each for each in names}
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=3, cutoff=0.55)
    guess = f" Did you mean {' or '.join(repr(by_folded[c]) for c in close)}?" if close else ""
    choices = ", ".join(names[:20]) + (", …" if len(names) > 20 else "")
    return InputError(f"There is no {kind} {name!r}.{guess} The choices are: {choices}.")
