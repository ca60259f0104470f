"""Keep traced programs between runs.

JAX's own cache spares the compiler, but a new process must still run a function's Python to find
out which program it is, and that takes longer than most jobs' arithmetic. So a program's StableHLO
is filed under what decides it: the source, JAX's settings, and the call's shapes and static values.
A call that holds anything else, such as a closure or a user's function, is never kept.
"""

import dataclasses
import hashlib
import inspect
import json
import os
import sys
from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import jax
import jaxlib
import numpy as np

from jaxleak.errors import JaxleakError
from jaxleak.output import atomic_file

FOLDER = "JAXLEAK_TRACED"
"""The environment variable that names the folder. The command sets it."""

VERSION = 1
_PACKAGES = ("jaxleak", "optax")
_PLAIN = (type(None), bool, int, float, str)

Program = Callable[..., Any]


class _Unknown(Exception):
    """A value whose description would not tell all that a program may depend on."""


class Programs:
    """The programs of one function, one for each kind of call."""

    def __init__(self, function: Program, jit_options: dict[str, Any]) -> None:
        self._function, self._signature = function, inspect.signature(function)
        names, options = list(self._signature.parameters), dict(jit_options)
        numbers = np.atleast_1d(options.pop("static_argnums", ())).tolist()
        self._static = {names[number] for number in numbers if number < len(names)}
        self._static.update(np.atleast_1d(options.pop("static_argnames", ())).tolist())
        self._usable = not options and len(self._static) >= len(numbers)
        self._known: dict[object, Program | None] = {}

    def find(self, args: tuple, keywords: dict[str, Any], compiler: dict | None) -> Program | None:
        """The call, ready to run with no arguments, or None if it cannot be kept."""
        if not (self._usable and os.environ.get(FOLDER) and jax.device_count() == 1):
            return None
        try:
            given = dict(self._signature.bind(*args, **keywords).arguments)
            static = tuple((name, given.pop(name)) for name in sorted(self._static & set(given)))
            leaves, tree = jax.tree.flatten(given)
            key = static, tree, tuple(map(jax.typeof, leaves)), _precision()
            if key not in self._known:
                if isinstance(jax.device_put(0.0), jax.core.Tracer):  # inside another program
                    return None
                self._known[key] = self._program(dict(static), tree, leaves, compiler)
        except TypeError:  # `jax.jit` says what is wrong with the call
            return None
        return (program := self._known[key]) and partial(program, *leaves)

    def _program(
        self, static: dict[str, Any], tree: Any, leaves: list[Any], compiler: dict | None
    ) -> Program | None:
        def whole(*leaves: Any) -> Any:
            call = inspect.BoundArguments(self._signature, static | tree.unflatten(leaves))
            return self._function(*call.args, **call.kwargs)

        try:
            call = _describe([self._function, static, _skeleton(tree)])
            shapes = [repr(jax.typeof(leaf)) for leaf in leaves]
            name = json.dumps([VERSION, _surroundings(), _precision(), call, shapes])
            digest = hashlib.sha256(name.encode()).hexdigest()[:32]
            path = Path(os.environ[FOLDER], f"{self._function.__name__}-{digest}.npz")
            if not (exported := _read(path, leaves)):
                _write(path, whole, leaves)
                exported = _read(path, leaves)  # so that every run compiles the same text
        except (_Unknown, JaxleakError, OSError, NotImplementedError, TypeError, ValueError):
            return None  # if the call itself is at fault, `jax.jit` says so
        if not exported:
            return None

        def run(*leaves: Any) -> Any:
            return exported.call(*leaves)

        run.__name__ = self._function.__name__
        return jax.jit(run, compiler_options=compiler)


def _write(path: Path, function: Program, leaves: list[Any]) -> None:
    """Trace `function`, and file it if what it returns can be built again."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with atomic_file(path, True) as temporary, open(temporary, "wb") as file:
        exported = jax.export.export(jax.jit(function))(*leaves)
        head = {
            "version": VERSION,
            "returns": _describe(_skeleton(exported.out_tree)),
            "arrays": [(one.shape, np.dtype(one.dtype).name) for one in exported.out_avals],
            "used": exported.module_kept_var_idx,
        }
        if jax.tree.structure(_rebuild(head["returns"])) != exported.out_tree:  # type: ignore[operator]
            raise _Unknown
        module = np.frombuffer(exported.mlir_module_serialized, np.uint8)
        np.savez(file, head=json.dumps(head), module=module)


def _read(path: Path, leaves: list[Any]) -> jax.export.Exported | None:
    """The filed module, in the frame of an empty program that takes and returns the same."""
    try:
        with np.load(path) as file:
            head, module = json.loads(str(file["head"])), file["module"].tobytes()
    except (OSError, ValueError, KeyError, EOFError, BadZipFile):
        return None
    returns = jax.tree.structure(_rebuild(head["returns"]))

    def empty(*_: Any) -> Any:
        zeros = [jax.lax.full(shape, 0, kind) for shape, kind in head["arrays"]]
        return jax.tree.unflatten(returns, zeros)

    frame = jax.export.export(jax.jit(empty))(*leaves)
    used = tuple(head["used"])
    return dataclasses.replace(frame, mlir_module_serialized=module, module_kept_var_idx=used)


def _skeleton(tree: Any) -> Any:
    return tree.unflatten([0] * tree.num_leaves)


def _describe(value: Any) -> Any:
    """`value` as JSON: a plain one as it is, and any other as its kind, items and fields."""
    kind = type(value)
    if kind in _PLAIN:
        return value
    if kind in (tuple, list):
        return [kind.__name__, [_describe(item) for item in value], {}]
    if kind is partial:
        return ["partial", _describe([value.func, value.args, value.keywords]), {}]
    if inspect.isfunction(value) and value.__closure__ is None:
        return ["function", [_name(value)], {}]
    if kind is dict and all(type(key) is str for key in value):
        name, fields = "dict", value
    elif dataclasses.is_dataclass(kind):
        name = _name(kind)
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        if getattr(value, "__dict__", {}).keys() - fields.keys():
            raise _Unknown
    elif isinstance(value, tuple) and hasattr(value, "_asdict"):
        name, fields = _name(kind), value._asdict()
    else:
        raise _Unknown
    return [name, [], {key: _describe(item) for key, item in fields.items()}]


def _rebuild(described: Any) -> Any:
    if not isinstance(described, list):
        return described
    name, items, fields = described
    if name in ("tuple", "list"):
        return (tuple if name == "tuple" else list)(map(_rebuild, items))
    module, _, attribute = name.partition(":")
    if name != "dict" and module.split(".")[0] not in _PACKAGES:
        raise _Unknown
    kind = dict if name == "dict" else getattr(import_module(module), attribute)
    return kind(**{key: _rebuild(item) for key, item in fields.items()})


def _name(named: Any) -> str:
    if named.__module__.split(".")[0] not in _PACKAGES or not named.__qualname__.isidentifier():
        raise _Unknown
    return f"{named.__module__}:{named.__qualname__}"


def _precision() -> str:
    precision = jax.config.values["jax_default_matmul_precision"]
    return f"{jax.dtypes.canonicalize_dtype(float)} {precision}"


@cache
def _surroundings() -> str:
    """All that a program depends on besides its call: code, tables, versions and settings."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    tables = [*package.glob("psf_data/*"), *package.parent.glob("psf_data/*")]
    for path in sorted([*package.rglob("*.py"), *filter(Path.is_file, tables)]):
        digest.update(path.read_bytes())
    settings = {key: value for key, value in jax.config.values.items() if "cache" not in key}
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__, version("optax")
    return f"{digest.hexdigest()} {versions} {jax.default_backend()} {sorted(settings.items())}"
