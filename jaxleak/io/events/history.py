"""The options of ixpeobssim's tools, recorded only in wrapped COMMENT or HISTORY cards."""

import re

from astropy.io.fits import Header

_OPTION = re.compile(r"'(\w+)':(?:np\.\w+\()?('[^']*'|[^,)}]*)")
_WORDS = {"None": None, "True": True, "False": False}
Options = dict[str, str | float | bool | None]


def _value(text: str) -> str | float | bool | None:
    try:
        return _WORDS[text] if text in _WORDS else float(text)
    except ValueError:
        return text.strip("'")


def recorded_runs(header: Header, card: str, opening: str) -> list[Options]:
    """The options after each `opening`. A card's end loses its spaces, so none is kept."""
    text = "".join(str(line) for line in header.get(card, ())).replace(" ", "")
    runs = text.split(opening.replace(" ", ""))[1:]
    return [{key: _value(value) for key, value in _OPTION.findall(run)[::-1]} for run in runs]
