"""Write the tables of api.md and options.md from the code: ``python docs/reference.py``."""

import argparse
import inspect
import re
from collections import Counter, defaultdict
from pathlib import Path

import jaxleak
from jaxleak.cli.main import build_parser

HERE = Path(__file__).parent
EVERYWHERE = ("help", "json", "quiet", "strict")
SHARED_BY = 3
"""The commands that must have an option, with one meaning, for it to be listed only once."""

OPTIONS = """\
# Options

`docs/reference.py` writes this page from the code. [Commands](commands.md) has the options of all
commands, their JSON and their exit status. Defaults are in brackets.
"""
TABLE_AND_ENTRIES = re.compile(
    r"(?:^\| Name .*\n(?:\|.*\n)+\n)?(```\{eval-rst\}\n(?s:.*?)```)", re.M
)
ENTRY = re.compile(r"auto(?:function|class|exception):: (\w+)(?:\n +:members: (.*))?")


def usage(action):
    value = action.metavar or "|".join(action.choices or ()) or action.dest.upper()
    value = " ".join(value) if isinstance(value, tuple) else value
    value = {0: "", "+": f"{value} ...", "?": f"[{value}]"}.get(action.nargs, value)
    return " ".join([*action.option_strings, value]).strip().replace("|", r"\|")


def flag(action):
    return (action.option_strings or [action.metavar or action.dest])[0]


def option_row(action):
    meaning = re.sub(r"([_*|<\[])", r"\\\1", (action.help or "").replace("%%", "%"))
    return f"| `{usage(action)}` | {meaning}{' (required)' * action.required} |"


def options_page():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    actions = {
        name: [
            action
            for group in parser._action_groups
            for action in group._group_actions
            if action.dest not in EVERYWHERE
        ]
        for name, parser in commands.choices.items()
    }
    meanings = defaultdict(Counter)
    for action in (action for own in actions.values() for action in own):
        meanings[flag(action)][option_row(action)] += 1
    usual = [rows.most_common(1)[0] for _, rows in sorted(meanings.items())]
    shared = [row for row, count in usual if count >= SHARED_BY]
    head = ["| Argument | Meaning |", "|---|---|"]
    lines = [OPTIONS, "## Shared options", "", *head, *shared]
    for name, own in actions.items():
        text = commands.choices[name].description
        lines += ["", f"## {name}", "", f"{text[0].upper()}{text[1:]}."]
        if common := [a for a in own if option_row(a) in shared]:
            flags = " ".join(map(flag, common))
            lines += ["", f"Shared: `{flags}`"]
        if rest := [option_row(a) for a in own if a not in common]:
            lines += ["", *head, *rest]
    return "\n".join(lines) + "\n"


def name_row(name, members):
    thing = getattr(jaxleak, name)
    summary = " ".join(inspect.getdoc(thing).split("\n\n")[0].split()).replace("``", "`")
    summary = summary.replace("|", r"\|")
    if not inspect.isclass(thing):
        name += f"({', '.join(arguments(thing))})"
    summary += f" Has `{members.replace(',', '')}`." if members else ""
    return f"| `{name}` | {summary} |"


def arguments(function):
    """Those that are required, and dots for any others."""
    given = inspect.signature(function).parameters.values()
    needed = [p for p in given if p.default is p.empty and p.kind != p.VAR_KEYWORD]
    marks = {inspect.Parameter.VAR_POSITIONAL: "*{}", inspect.Parameter.KEYWORD_ONLY: "{}="}
    shown = [marks.get(p.kind, "{}").format(p.name) for p in needed]
    return shown + ["..."] * (len(needed) < len(given))


def api_page():
    """The page as it is, with a table before each block of entries."""

    def with_table(match):
        rows = [name_row(*entry) for entry in ENTRY.findall(match[1])]
        return (
            "\n".join(["| Name | Meaning |", "|---|---|", *rows, "", match[1]])
            if rows
            else match[1]
        )

    return TABLE_AND_ENTRIES.sub(with_table, (HERE / "api.md").read_text(encoding="utf-8"))


PAGES = {"api.md": api_page, "options.md": options_page}

if __name__ == "__main__":
    for name, page in PAGES.items():
        (HERE / name).write_text(page(), encoding="utf-8")
