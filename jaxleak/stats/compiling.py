"""``jax.jit`` for the loops over events, with the code generator that suits them."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])

# XLA's older CPU emitters vectorize long loops with look-ups in them, which its newer ones do not.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


def event_jit(function: F, **options: Any) -> F:
    """`function`, compiled. It cannot be called inside another compiled function.

    Its ``__wrapped__`` is the plain function, which can.
    """

    @cache
    def compiled() -> Any:
        return jax.jit(function, compiler_options=_compiler_options(), **options)

    @wraps(function)
    def call(*args: Any) -> Any:
        return compiled()(*args)

    return cast(F, call)


@cache
def _compiler_options() -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: (), compiler_options=_CPU_OPTIONS).lower().compile()
    except (jax.errors.JaxRuntimeError, ValueError):  # this XLA does not have them
        return None
    return _CPU_OPTIONS
