"""``jax.jit`` with the CPU compiler's options that suit a long loop.

Such a function cannot be called inside another compiled one. Its ``__wrapped__`` can.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# XLA's older CPU emitters vectorize long loops with look-ups in them, which its newer ones do not.
_EVENTS = ("xla_cpu_use_fusion_emitters", False)
# More optimization makes none of these loops faster, and up to doubles the time to compile.
_QUICK = ("xla_backend_optimization_level", 1)


def event_jit(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """`function`, compiled for loops with look-ups in them: over events, or through splines."""
    return _jit(function, (_EVENTS, _QUICK), options)


def transform_jit(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """`function`, compiled for loops over FFTs."""
    return _jit(function, (_QUICK,), options)


def _jit(
    function: Callable[..., T], settings: tuple[tuple[str, Any], ...], options: dict[str, Any]
) -> Callable[..., T]:
    @cache
    def compiled() -> Any:
        return jax.jit(function, compiler_options=_compiler_options(settings), **options)

    @wraps(function)
    def call(*args: Any) -> T:
        return compiled()(*args)

    return call


@cache
def _compiler_options(settings: tuple[tuple[str, Any], ...]) -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: (), compiler_options=dict(settings)).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):  # this XLA does not have them
        return None
    return dict(settings)
