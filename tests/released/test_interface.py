"""The public interface is that of interface.txt. A line may be added, but never removed.

Run this file as a script to add the lines of new names, arguments and options.
"""

import argparse
import dataclasses
import inspect
import re
from pathlib import Path

import jaxleak
from jaxleak.cli.main import build_parser

RECORD = Path(__file__).with_name("interface.txt")
API = (Path(__file__).parents[2] / "docs/api.md").read_text(encoding="utf-8")
MEMBERS = dict(re.findall(r"autoclass:: (\w+)\n +:members: (.*)", API))
# Users get these from functions, so their fields are kept but not their constructors.
RETURNED = """ApertureMeasurement Calibration Comparison CorrectedMaps Correction EventData EventFit
Extraction LikelihoodFit Observation Prediction Region Response StokesMaps CoarseMaps
Beam ChainDiagnostics Forecast ManyFits MapData ObservationInfo RegionMean
Spectra""".split()  # noqa: SIM905


def shown(default):
    if isinstance(default, jaxleak.Parameter):
        return f"Parameter({default.start}, {default.lower:.4g}, {default.upper:.4g})"
    if isinstance(default, jaxleak.Formula):
        return f"Formula({', '.join(default.parameters)})"
    if isinstance(default, tuple):
        return f"({', '.join(map(shown, default))})"
    return repr(default)


def arguments(name, function):
    """A line for each argument: its place, if it has one, its name and its default."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for place, p in enumerate(parameters):
        word = {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "") + p.name
        default = "" if p.default is p.empty else f"={shown(p.default)}"
        yield f"{name}({'' if p.kind >= p.KEYWORD_ONLY else f'{place}: '}{word}{default})"


def python_lines():
    for name in jaxleak.__all__:
        thing = getattr(jaxleak, name)
        if inspect.isclass(thing) and issubclass(thing, Exception):
            yield from (f"{name} is {base.__name__}" for base in thing.__bases__)
            continue
        yield name
        if name not in RETURNED:
            yield from arguments(name, thing)
        fields = getattr(thing, "_fields", ())
        if dataclasses.is_dataclass(thing):
            fields = [field.name for field in dataclasses.fields(thing)]
        yield from (f"{name}.{field}" for field in fields if not field.startswith("_"))
        for member in filter(None, MEMBERS.get(name, "").split(", ")):
            yield f"{name}.{member}"
            if callable(method := getattr(thing, member)):
                yield from arguments(f"{name}.{member}", method)


def command_lines():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        for action in parser._actions:
            count = "" if action.nargs is None else f" takes {action.nargs}"
            for flag in action.option_strings or [action.metavar]:
                if action.dest != "help":
                    yield f"jaxleak {name} {flag}{count}{' (required)' * action.required}"
                    yield from (f"jaxleak {name} {flag} {word}" for word in action.choices or ())


def present():
    return {*python_lines(), *command_lines()}


def test_nothing_that_was_released_is_gone_or_changed():
    assert sorted(set(RECORD.read_text().splitlines()) - present()) == []


def test_nothing_is_public_by_accident():
    assert sorted(present() - set(RECORD.read_text().splitlines())) == []


if __name__ == "__main__":
    RECORD.write_text("\n".join(sorted({*RECORD.read_text().splitlines(), *present()})) + "\n")
