"""Split DS9 and CIAO region files into shapes. What is not understood is an error."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from jaxleak.errors import InputError
from jaxleak.io.text_files import is_fits, read_lines

# FK5 at J2000 is within 0.03 arcsec of ICRS.
FRAMES = dict.fromkeys(("fk5", "j2000", "icrs", "wcs"), "icrs") | {"fk4": "fk4", "b1950": "fk4"}
FRAMES |= {"galactic": "galactic", "ecliptic": "barycentricmeanecliptic"}
FRAMES |= {"physical": "physical", "image": "image"}
SHAPES = ["circle", "annulus", "ellipse", "box", "rotbox", "rectangle", "polygon"]
SHAPES += ["pie", "sector", "panda", "field"]
_MARKS = ("point", "text", "line", "vector", "ruler", "compass", "projection", "segment")
_TERM = re.compile(r"\s*([-+*&|!\s]*)([a-z]+)\s*\(([^()]*)\)\s*")
_BARE = re.compile(r"([-+!\s]*)([a-z]+)\s+([^()]*)")


@dataclass(frozen=True)
class Term:
    """One shape as it is written. It is `joined` if it is intersected with the one before."""

    shape: str
    words: tuple[str, ...]
    frame: str | None
    include: bool
    joined: bool
    ciao: bool
    where: str

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.where}: {problem}")


def _statements(line: str) -> Iterator[tuple[str, str]]:
    """The parts of a line between semicolons, each with its properties."""
    line = re.sub(r"""\{[^}]*\}|=\s*("[^"]*"|'[^']*')""", "", line.lower().replace("''", '"'))
    if line.lstrip().startswith("#"):
        return
    commented = False
    for statement in line.split(";"):
        text, mark, properties = statement.partition("#")
        # A semicolon in a remark does not start a statement.
        if not commented or _TERM.match(text) or text.strip() in FRAMES:
            yield text.strip().removesuffix("||").strip(), properties
        commented = commented or bool(mark)


def _split(text: str) -> list[tuple[str, ...]] | None:
    """(operators, shape, arguments) of each shape in a statement."""
    if bare := _BARE.fullmatch(text):
        return [bare.groups()]
    found = list(_TERM.finditer(text))
    return [m.groups() for m in found] if "".join(m[0] for m in found) == text else None


def read_terms(path: Path) -> list[Term]:
    if is_fits(path):
        raise InputError(f"{path} is a FITS file: save the region from DS9 as text (ds9 or ciao)")
    lines = read_lines(path)
    ciao = any(re.match(r"#.*format.*ciao", line, re.I) for line in lines)
    frame, default, terms = None, "", []
    for count, line in enumerate(lines, start=1):
        for text, properties in _statements(line):
            where = f"{path}, line {count}"
            if text in FRAMES:
                frame = FRAMES[text]
            elif text.startswith("global"):
                default = text
            elif text and not any(re.match(rf"[-+]?(\w+\s+)?{mark}\b", text) for mark in _MARKS):
                if (parts := _split(text)) is None:
                    raise InputError(
                        f"{where}: cannot read {text!r:.50}: give a frame (fk5, icrs, galactic, "
                        'image, physical) or a shape, as circle(83.63, 22.01, 30")'
                    )
                flag = re.search(r"include\s*=\s*(\d)", f"{properties} {default}")
                for signs, shape, arguments in parts:
                    include = not ({"-", "!"} & set(signs) or (flag and flag[1] == "0"))
                    joined = include and bool({"*", "&"} & set(signs))
                    words = tuple(re.split(r"\s*,\s*|\s+", arguments.strip()))
                    terms.append(Term(shape, words, frame, include, joined, ciao, where))
    for term in terms:
        if term.shape not in SHAPES:
            raise term.error(f"the shape {term.shape} is not supported: use {', '.join(SHAPES)}")
    if not terms:
        raise InputError(f"{path} holds no shape with an area: draw one, and save it again")
    return terms
