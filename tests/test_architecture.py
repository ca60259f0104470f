"""Imports point one way, and importing is cheap and changes nothing."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jaxleak

ROOT = Path(jaxleak.__file__).parent
BASE = {"errors", "tables", "progress", "__version__"}
SCIENCE = {"model", "stats", "fit", "simulate", "io"}
MAY_IMPORT = {
    "model": set(),
    "stats": {"model"},
    "fit": {"model", "stats", "optax"},
    "simulate": {"model"},
    "io": {"model", "astropy"},
    "analysis": SCIENCE | {"optax", "astropy"},
    "plot": {"model", "stats", "matplotlib"},
    "cli": {"analysis", "plot"} | SCIENCE - {"model", "simulate"},  # only to build arguments
}


def imported(node):
    """The layers and the large libraries that `node` imports when it runs."""
    if isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING":
        return
    names = []
    if isinstance(node, ast.Import):
        names = [alias.name for alias in node.names]
    elif isinstance(node, ast.ImportFrom):
        names = [f"{node.module}.{alias.name}" for alias in node.names]
    for package, *rest in (name.split(".") for name in names):
        if package == "jaxleak" and rest:
            yield rest[0]
        elif package in ("optax", "astropy", "matplotlib"):
            yield package
    for child in ast.iter_child_nodes(node):
        yield from imported(child)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_what_lies_before_it(layer):
    files = list((ROOT / layer).glob("*.py"))
    assert len(files) > 1
    for path in files:
        found = set(imported(ast.parse(path.read_text(encoding="utf-8"))))
        assert not found - MAY_IMPORT[layer] - BASE - {layer}, path.name


def python(code):
    subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.DEVNULL)


def test_help_imports_no_jax():
    python(
        "import sys, contextlib; from jaxleak.cli.main import main\n"
        "with contextlib.suppress(SystemExit): main(['--help'])\n"
        "assert not {'jax', 'astropy', 'matplotlib'} & set(sys.modules)"
    )


def test_the_array_interface_loads_no_astropy_and_nothing_changes_a_jax_setting():
    python(
        "import sys, jax; before = dict(jax.config.values); import jaxleak\n"
        "jaxleak.build_response, jaxleak.extract, jaxleak.load_psf(1)\n"
        "assert not {'astropy', 'matplotlib'} & set(sys.modules)\n"
        "[getattr(jaxleak, name) for name in jaxleak.__all__]\n"
        "assert all(jax.config.values[key] == value for key, value in before.items())"
    )
