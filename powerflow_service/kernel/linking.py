"""Link-time optimisation: the kernel is optimised and turned into machine code once, when whole.

Numba would do both for every function, with all that it calls, so that the innermost are compiled
about ten times.
"""

from typing import Any

from llvmlite.binding import Linkage, parse_assembly
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Part(JITCodeLibrary):  # type: ignore[misc]
    """A function that stays as LLVM's intermediate code, since only compiled code calls it."""

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    @property
    def codegen(self) -> Any:
        return _WithoutEnvironments(self._codegen)


class _WithoutEnvironments:
    """Numba stores a function's Python objects at an address in its machine code."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, *_: object) -> None:
        pass


class _Whole(JITCodeLibrary):  # type: ignore[misc]
    """An entry point, with all that it calls."""

    _linking_libraries: list[Any]

    def finalize(self) -> None:
        # The linker takes only what has been called for, so callers go before what they call.
        self._linking_libraries = _callers_first(self._linking_libraries)
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
            elif not function.is_declaration:
                # The wrapper writes the tuples of `references.py`, which the rest take as fixed.
                function.add_function_attribute("noinline")
        # The loops are vectors already, and the higher levels make them no faster.
        passes, builder = self._codegen._module_pass_manager(opt=1, loop_vectorize=False)
        passes.run(self._final_module, builder)

    def serialize_using_object_code(self) -> Any:
        """Nothing links to an entry point, so its bitcode, which loads slowly, only names it."""
        self._ensure_finalized()
        names = (
            each.name for each in self.get_defined_functions() if each.linkage == Linkage.external
        )
        stubs = parse_assembly("".join(f'define void @"{name}"() {{ ret void }}' for name in names))
        return self.name, "object", (self._get_compiled_object(), stubs.as_bitcode())


def _callers_first(libraries: list[Any]) -> list[Any]:
    """Reverse postorder."""
    ordered: dict[Any, None] = {}

    def visit(library: Any) -> None:
        if library not in ordered:
            for called in library._linking_libraries if isinstance(library, _Part) else ():
                visit(called)
            ordered[library] = None

    for library in libraries:
        visit(library)
    return list(ordered)[::-1]


def _pipeline(library_class: Any) -> Any:
    class Pipeline(Compiler):  # type: ignore[misc]
        def compile_extra(self, function: Any) -> Any:
            self.state.library = library_class(
                self.state.targetctx.codegen(), function.__qualname__
            )
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

    return Pipeline


PART, WHOLE = _pipeline(_Part), _pipeline(_Whole)
"""For `numba.njit(pipeline_class=...)`."""
