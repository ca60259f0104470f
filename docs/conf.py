"""Sphinx's settings. The signatures are read from the code."""

import ast
import inspect
import re
import textwrap

import jaxleak

project = "jaxleak"
author = copyright = "The jaxleak developers"
release = jaxleak.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "literal"
smartquotes = False  # which would turn the two hyphens of a flag into a dash
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
napoleon_use_ivar = True
autodoc_default_options = {"undoc-members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"


def brief(default):
    if isinstance(default, jaxleak.Parameter):
        return f"Parameter({default.start}, {default.lower:.4g}, {default.upper:.4g})"
    if isinstance(default, tuple):
        return f"({', '.join(map(brief, default))})"
    return "..." if "<" in repr(default) else repr(default)


class Shown(str):
    """Text that a signature shows without quotes."""

    __repr__ = str.__str__


def short_signature(app, what, name, thing, options, signature, returns):
    """Annotations as the source has them, with shapes and unexpanded aliases; short defaults."""
    if what not in ("function", "method", "class"):
        return None
    written = {}
    if what != "class":
        node = ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]
        arguments = [arg for arg in ast.walk(node.args) if getattr(arg, "annotation", None)]
        written = {arg.arg: Shown(ast.unparse(arg.annotation)) for arg in arguments}
        returns = ast.unparse(node.returns)
    shown = [
        p.replace(
            annotation=written.get(p.name, p.empty),
            default=p.empty if p.default is p.empty else Shown(brief(p.default)),
        )
        for p in inspect.signature(thing).parameters.values()
        if p.name not in ("self", "cls") and not p.name.startswith("_")
    ]
    return str(inspect.Signature(shown)), returns


def shapes_for_types(app, what, name, thing, options, lines):
    """Of an attribute's type, keep only an array's shape: the expanded aliases are long."""
    for index, line in reversed(list(enumerate(lines))):
        if found := re.match(r"(:vartype \S+:)(?:.*'(.+)')?", line):
            lines[index : index + 1] = [f"{found[1]} ``{found[2].strip()}``"] if found[2] else []


def setup(app):
    app.connect("autodoc-process-signature", short_signature)
    app.connect("autodoc-process-docstring", shapes_for_types, priority=600)  # after napoleon
