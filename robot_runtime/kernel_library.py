"""Spares numba the generation of machine code that never runs.

numba compiles each function that a kernel calls as a library of its own. It generates that
library's machine code, and then links its IR into the kernel and generates the code again. Only the
kernel's copy runs, so here such a piece stays IR. The kernel's own code is the same either way.
"""

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

import llvmlite.binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock

_ENVIRONMENT, _PYTHON_WRAPPER = "_ZN08NumbaEnv", "_ZN7cpython"  # prefixes of numba's symbols


@contextlib.contextmanager
def lean_compilation(dispatcher: Any) -> Iterator[None]:
    """Applies to what is compiled inside, and to no other user of numba in this process."""
    codegen = dispatcher.targetctx.codegen()
    with global_compiler_lock:
        collecting = gc.isenabled()
        usual, codegen._library_class = codegen._library_class, _Library
        gc.disable()  # the compiler's many objects make collections a tenth of its time
        try:
            yield
        finally:
            codegen._library_class = usual
            if collecting:
                gc.enable()


class _Library(JITCodeLibrary):  # type: ignore[misc]
    """numba has no public hook for this. If it renames the method, compiling is only slower."""

    def _finalize_final_module(self) -> None:
        module = self._final_module
        variables = [variable.name for variable in module.global_variables]
        environments = [name for name in variables if name.startswith(_ENVIRONMENT)]
        is_kernel = any(function.name.startswith(_PYTHON_WRAPPER) for function in module.functions)
        if is_kernel or not environments:  # a library without any is numba's own runtime
            super()._finalize_final_module()
            return
        # numba stores a pointer in each function's environment variable, so these must exist.
        stub = "\n".join(f'@"{name}" = common global i8* null' for name in environments)
        self._codegen._engine.add_module(llvm.parse_assembly(stub))
        self._finalize_dynamic_globals()
        self._finalized = True
