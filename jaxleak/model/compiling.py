"""``jax.jit`` with the CPU compiler's options that suit each kind of program.

Options hold only for the outermost program, which `traced` may also keep between runs. Inside
another transformation, these are plain jit.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax

from jaxleak.model.traced import Programs

R = TypeVar("R")
Settings = tuple[tuple[str, bool | int], ...]

# XLA's older CPU emitters compile faster, and vectorize long loops with look-ups in them.
_OLDER = ("xla_cpu_use_fusion_emitters", False)
# More optimization makes none of our loops faster, and up to doubles the time to compile.
_LEVEL = "xla_backend_optimization_level"


def event_jit(function: Callable[..., R], **options: Any) -> Callable[..., R]:
    """`function`, compiled for loops over events or pixels."""
    return _jit(function, (_OLDER, (_LEVEL, 1)), options)


def transform_jit(function: Callable[..., R], **options: Any) -> Callable[..., R]:
    """`function`, compiled for loops over FFTs."""
    return _jit(function, ((_LEVEL, 1),), options)


def brief_jit(function: Callable[..., R], **options: Any) -> Callable[..., R]:
    """`function`, compiled in a fifth of the time, for a step that a job takes only a few times."""
    return _jit(function, (_OLDER, (_LEVEL, 0)), options)


def is_concrete(tree: Any) -> bool:
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _jit(
    function: Callable[..., R], settings: Settings, options: dict[str, Any]
) -> Callable[..., R]:
    @cache
    def compiled(outermost: bool) -> Any:
        tuned = _compiler_options(settings) if outermost else None
        return jax.jit(function, compiler_options=tuned, **options)

    kept = Programs(function, options)

    @wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        if is_concrete((args, keywords)):
            try:
                program = kept.find(args, keywords, _compiler_options(settings))
                return program() if program else compiled(True)(*args, **keywords)
            except ValueError as error:  # constants, but inside a program that is being traced
                if "compiler_options" not in str(error):
                    raise
        return compiled(False)(*args, **keywords)

    return call


@cache
def _compiler_options(settings: Settings) -> dict[str, bool | int] | None:
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: (), compiler_options=dict(settings)).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):  # this XLA does not have them
        return None
    return dict(settings)
