"""Imports point one way, jobs share one model and one fit, and importing changes nothing."""

import ast
import subprocess
import sys
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import jaxleak

ROOT = Path(jaxleak.__file__).parent
BASE = {"errors", "output", "progress", "summary", "tables", "units", "__version__"}
SHARED = {"model", "infer", "photons", "io", "field"}
MAY_IMPORT = {
    "model": set(),
    "infer": {"model", "optax"},
    "photons": {"model"},
    "io": {"model", "astropy"},
    "field": SHARED | {"astropy"},
    "plot": {"model", "infer", "io", "astropy", "matplotlib"},
    "jobs": SHARED | {"plot", "cli", "optax", "astropy", "matplotlib"},
    "cli": {"infer", "io"},  # only to build arguments
}
WHOLE_ANALYSES = {"demo", "selfcheck"}  # they run other jobs, as a user would


def module_name(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)


def imported(node, typing=False):
    """The dotted names that `node` imports when it runs; with `typing`, also for annotations."""
    if isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING" and not typing:
        return
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imported(child, typing)


@cache
def sources(folder=""):
    files = sorted((ROOT / folder).rglob("*.py"))
    assert len(files) > 1
    return {module_name(path): ast.parse(path.read_text(encoding="utf-8")) for path in files}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_what_lies_before_it(layer):
    for module, tree in sources(layer).items():
        names = [name.split(".") for name in imported(tree)]
        found = {name[1] for name in names if name[0] == "jaxleak" and name[1:]}
        found |= {name[0] for name in names} & {"optax", "astropy", "matplotlib"}
        assert not found - MAY_IMPORT[layer] - BASE - {layer}, module
        assert "cli" not in found or layer == "cli" or module.endswith(".command"), module


def test_no_job_imports_another():
    for module, tree in sources("jobs").items():
        job = module.split(".")[2]
        others = {n.split(".")[2] for n in imported(tree) if n.startswith("jaxleak.jobs.")}
        assert others <= {job} or job in WHOLE_ANALYSES, module


def test_no_files_import_each_other_in_a_circle():
    trees = sources()
    graph = {
        module: {m for n in imported(tree, True) for m in (n, n.rpartition(".")[0]) if m in trees}
        for module, tree in trees.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(trees)


@cache
def names_used(folder):
    """The dotted names that each module imports or calls."""
    return {
        module.removeprefix("jaxleak."): {
            *imported(tree),
            *(ast.unparse(n) for n in ast.walk(tree) if isinstance(n, ast.Attribute)),
        }
        for module, tree in sources(folder).items()
    }


def users_of(*names, within=("field", "jobs")):
    """The modules that import or call anything whose dotted name ends in one of `names`."""
    endings = tuple(f".{name}" for name in names)
    return {
        module
        for folder in within
        for module, used in names_used(folder).items()
        if any(f".{name}".endswith(endings) for name in used)
    }


def outside_extract(modules):
    return {module for module in modules if not module.startswith("jobs.extract.")}


def test_only_the_model_renders():
    everywhere = set(MAY_IMPORT) - {"model"}
    physics = (
        "transfer_functions",
        "mueller_matrix",
        "mueller_kernel",
        "point_counts",
        "point_maps",
    )
    assert not users_of(*physics, "_render", within=everywhere)
    drawing = users_of("point_mirror", "image_mirror", "image_optics", within=everywhere)
    assert drawing == {"infer.shapes"}
    assert users_of("term_maps", within=["jobs"]) == set()
    # A family of PSFs and their encircled energy sample a PSF, but make no maps of a source.
    assert users_of("psf.density") <= {"jobs.calibrate.families", "jobs.calibrate.wings"}
    # One is a cross-correlation for a start; the other mends an image, as `extract` does.
    transforms = users_of("fft", "fourier.forward", "fourier.inverse", "convolve", "fftconvolve")
    assert outside_extract(transforms) == {"field.search", "field.intensity"}


def test_only_the_one_binner_sums_events():
    assert users_of("chunks", "histogram2d", "histogramdd", "segment_sum") <= {"jobs.info.job"}
    # These keep the events themselves, or ask how far they reach.
    assert users_of("own.events", "observation.events") <= {"jobs.fit.selection", "jobs.info.job"}


def test_only_the_shared_fitters_optimize():
    everywhere = set(MAY_IMPORT)
    assert not [
        m
        for m, tree in sources().items()
        if any("optimize" in n.split(".") for n in imported(tree))
    ]
    assert users_of("newton.newton", within=everywhere) == {"infer.maximize", "infer.many"}
    assert not outside_extract(users_of("optax", "apply_updates"))
    assert not users_of("while_loop", "lax.scan")
    large = {
        "field.intensity",
        "jobs.calibrate.fitting",
        "jobs.extract.edges",
        "jobs.extract.paper",
    }
    assert users_of("driver.minimize") == large


def test_no_class_name_stands_twice_and_no_compiler_option_is_set():
    nodes = [node for tree in sources().values() for node in ast.walk(tree)]
    names = [node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef)]
    assert sorted(name for name in set(names) if names.count(name) > 1) == []
    assert "compiler_options" not in {node.arg for node in nodes if isinstance(node, ast.keyword)}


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
