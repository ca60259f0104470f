"""Split DS9 and CIAO region files into shapes. What is not understood is an error."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from jaxleak.errors import InputError

# FK5 at J2000 is within 0.03 arcsec of ICRS.
FRAMES = dict.fromkeys(("fk5", "j2000", "icrs", "wcs"), "icrs") | {"fk4": "fk4", "b1950": "fk4"}
FRAMES |= {"galactic": "galactic", "ecliptic": "barycentricmeanecliptic"}
FRAMES |= {"physical": "physical", "image": "image"}
SHAPES = ["circle", "annulus", "ellipse", "box", "rotbox", "rectangle", "polygon"]
SHAPES += ["pie", "sector", "panda", "epanda", "bpanda", "field"]
_ONLY_CIAO = {"rotbox", "rectangle", "sector"}
_MARK = re.compile(
    r"[-+]?(\w++\s++)?(point|text|line|vector|ruler|compass|projection|segment|composite)\b"
)
_TERM = re.compile(r"([-+*&|!\s]*+)([a-z]++)\s*+\(([^()]*+)\)\s*+")
_BARE = re.compile(r"([-+!\s]*+)([a-z]++)\s++([^()]*+)")
_QUOTED = re.compile(r"""\{([^{}]*+)\}|(?<==)\s*+(?:"([^"]*+)"|'([^']*+)')""")
_PROPERTY = re.compile(r"(\w++)(?:\s*+=\s*+(\S*+))?")
Properties = dict[str, str]


@dataclass(frozen=True)
class RegionTerm:
    """One shape as it is written.

    Attributes:
        operators: The signs in front of it, such as ``-`` or ``*!``.
        include: False if it is negated, by a sign or by a property.
        background: Whether DS9 marks it as a background region.
        label: Its text, or else its first tag.
        continues: Whether it is drawn as one figure with the shape before.
        composite: Whether that figure is a composite, which the user made to be one region.
        part: The (sector, ring) that is meant, if the line stands for several and not all are.
    """

    shape: str
    words: tuple[str, ...]
    frame: str | None
    operators: str
    include: bool
    background: bool
    label: str
    continues: bool
    where: str
    ciao: bool = False
    composite: bool = False
    part: tuple[int, int] | None = None

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.where}: {problem}")


def _statements(line: str) -> Iterator[tuple[str, Properties]]:
    """The parts of a line between semicolons, in lower case, each with its properties."""
    texts: list[str] = []

    def hide(quoted: re.Match[str]) -> str:
        texts.append(quoted[quoted.lastindex or 0].strip())
        return f"\0{len(texts) - 1} "

    def properties(text: str) -> Properties:
        pairs = _PROPERTY.findall(text)[::-1]
        return {k: texts[int(v[1:])] if re.fullmatch(r"\0\d+", v) else v for k, v in pairs}

    line = _QUOTED.sub(hide, line).lower().replace("''", '"').strip()
    if line.startswith("#"):
        if re.match(r"#\s*+composite\s*+\(", line):
            yield "composite", properties(line)
        return
    commented = False
    for statement in line.split(";"):
        text, mark, remark = statement.partition("#")
        text = re.sub(r"\0\d+", "", text).strip()
        if text.startswith("global"):
            yield "global", properties(statement)
        # A semicolon in a remark does not start a statement.
        elif not commented or _TERM.match(text) or text in FRAMES:
            yield text, properties(remark)
        commented = commented or bool(mark)


def _split(text: str, where: str) -> list[tuple[str, ...]]:
    """(operators, shape, arguments) of each shape in a statement."""
    if bare := _BARE.fullmatch(text):
        return [bare.groups()]
    parts, start = [], 0
    while found := _TERM.match(text, start):
        parts.append(found.groups())
        start = found.end()
    if start < len(text):
        raise InputError(
            f"{where}: cannot read {text!r:.50}: give a frame (fk5, icrs, galactic, image, "
            'physical) or a shape, as circle(83.63, 22.01, 30")'
        )
    return parts


def _term(
    part: tuple[str, ...], frame: str | None, found: Properties, continues: bool, where: str
) -> RegionTerm:
    signs, name, arguments = part
    # CIAO takes the first letters of a name for the name.
    whole = [shape for shape in SHAPES if len(name) >= 3 and shape.startswith(name)]
    if not whole:
        raise InputError(f"{where}: the shape {name:.20} is not supported: use {', '.join(SHAPES)}")
    negated = bool({"-", "!"} & set(signs)) or found.get("include") == "0"
    return RegionTerm(
        whole[0],
        tuple(re.split(r"\s*+,\s*+|\s++", arguments.strip())),
        frame,
        "".join(signs.split()),
        include=not negated,
        background=found.get("source") == "0" or found.get("background") in ("", "1"),
        label=found.get("text") or found.get("tag", ""),
        # DS9 writes a panda of uneven steps as several, and marks all but the first.
        continues=continues or found.get(whole[0]) == "ignore",
        where=where,
    )


def read_terms(lines: list[str], path: str) -> list[RegionTerm]:
    """The shapes of a region file. Without a header, its syntax tells CIAO's from DS9's."""
    terms: list[RegionTerm] = []
    defaults: Properties = {}
    composite: Properties = {}
    frame, linked, inline = None, False, False
    for count, line in enumerate(lines, start=1):
        where = f"{path}, line {count}"
        for statement, own in _statements(line):
            text = statement.removesuffix("||").strip()
            if text in FRAMES:
                frame = FRAMES[text]
            elif text == "global":
                defaults = own
            elif text == "composite":
                composite, linked = own, False
            elif text:
                parts = [] if _MARK.match(text) else _split(text, where)
                found = defaults | composite | own
                # All members of a composite but the last end in two bars.
                member = text != statement
                own_terms = [_term(part, frame, found, linked, where) for part in parts]
                terms += [replace(term, composite=member or linked) for term in own_terms]
                inline = inline or len(parts) > 1
                linked = member and (linked or bool(parts))
                composite = composite if member else {}
    if not terms:
        raise InputError(f"{path} holds no shape with an area: draw one, and save it again")
    heads = " ".join(line.lower() for line in lines if re.match(r"#.{0,40}format", line, re.I))
    unframed = frame is None and "ds9" not in heads
    ciao = "ciao" in heads or (unframed and (inline or any(t.shape in _ONLY_CIAO for t in terms)))
    return [replace(term, ciao=ciao) for term in terms]
