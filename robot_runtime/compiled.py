"""numba kernels whose one signature comes from their annotations.

A kernel is compiled, or loaded from the cache, when its module is imported, and refuses any
other types. So nothing can stop to compile while the robot drives.
"""

import typing
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable, typeof_impl
from numpy.typing import NDArray

from robot_runtime.kernel_cache import enable_cache
from robot_runtime.kernel_library import lean_compilation

Function = TypeVar("Function", bound=Callable[..., Any])


def array_of(dtype: Any, dimensions: int, readonly: bool = False) -> Any:
    """numba's type for a C-ordered array, to put in an `Annotated`."""
    return numba.types.Array(numba.from_dtype(np.dtype(dtype)), dimensions, "C", readonly)


def floats(count: int) -> Any:
    """numba's type for a tuple of floats, which is cheaper to make than an array."""
    return numba.types.UniTuple(numba.float64, count)


Vector = Annotated[NDArray[np.float64], array_of(np.float64, 1)]
Matrix = Annotated[NDArray[np.float64], array_of(np.float64, 2)]
Stack = Annotated[NDArray[np.float64], array_of(np.float64, 3)]  # of matrices
Indices = Annotated[NDArray[np.int64], array_of(np.int64, 1)]
IndexRows = Annotated[NDArray[np.int64], array_of(np.int64, 2)]
Picture = Annotated[NDArray[np.uint8], array_of(np.uint8, 2, readonly=True)]
Canvas = Annotated[NDArray[np.uint8], array_of(np.uint8, 2)]

_SCALARS = {float: numba.float64, int: numba.int64, bool: numba.boolean}
# No fast maths: numba keeps several copies of a kernel that others call, and which one runs depends
# on what came from the cache. They must agree to the last bit, or a log would not replay exactly.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


@dataclass(frozen=True, eq=False)
class Parameters:
    """The base of each package's tuned numbers. A kernel may read the fields of an instance that
    is a global of its module: they are compiled in as constants."""


@typeof_impl.register(Parameters)  # type: ignore[untyped-decorator]
def _typeof_parameters(parameters: Parameters, context: object) -> Any:
    # numba freezes the attributes of a module, and its type for modules takes any object.
    return numba.types.Module(parameters)


def kernel(function: Function) -> Function:
    """Compile now, for calls from Python or from other kernels."""
    return _compile(function, fastmath=False)


def summing_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, to vectorise them. Only Python may call it."""
    return _compile(function, fastmath={"reassoc", "nsz"})


def spliced(function: Function) -> Function:
    """A piece of summing kernels. Its text is copied into each, so its sums are reordered too."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def _compile(function: Function, fastmath: bool | set[str]) -> Function:
    hints = typing.get_type_hints(function, include_extras=True)
    del hints["return"]
    signature = tuple(
        hint.__metadata__[0] if hasattr(hint, "__metadata__") else _SCALARS[hint]
        for hint in hints.values()
    )
    dispatcher = numba.njit(fastmath=fastmath, **_OPTIONS)(function)
    if dispatcher is not function:  # as it is under NUMBA_DISABLE_JIT
        enable_cache(dispatcher)
        with lean_compilation(dispatcher):
            dispatcher.compile(signature)
        dispatcher.disable_compile()
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """A piece of kernels, compiled with them. Called from Python, it runs as plain Python."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def borrowing(function: Function) -> Function:
    """Like `inlined`, for a piece that makes no array and returns none. It does not count
    references to those it is given, which in an inner loop can cost more than its work."""
    return cast(Function, register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function))
