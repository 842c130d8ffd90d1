"""`kernel`: a function that is only ever called from compiled code, and is optimised once, with the whole kernel.

Numba would optimise each function and make its machine code, and then do both again inside each of its callers. That
takes several times as long, and nothing ever runs the parts alone.

This module and `cache` build on interfaces that Numba does not promise to keep. So the package asks for the versions of
Numba that it is known to work with. If another one fails to import or to compile, `solve` warns and uses PyTorch.
"""

from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import register_jitable

OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}  # no reference counts


class _WithoutEnvironments:
    """A code generator for functions that have no machine code to point at their Python environment from."""

    def __init__(self, codegen: Any) -> None:
        self.codegen = codegen

    def set_env(self, *_: Any) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self.codegen, name)


class _ToBeLinked(JITCodeLibrary):
    @property
    def codegen(self) -> Any:
        return _WithoutEnvironments(self._codegen)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """Only the outermost function asks, so each function below it is linked in once, not once for each level."""
        if self._shared_module is None:
            whole, waiting, seen = self._final_module.clone(), list(self._linking_libraries), {self: None}
            while waiting:
                if (library := waiting.pop()) not in seen:
                    seen[library] = None  # a set that keeps its order, so that each build is the same
                    if isinstance(library, _ToBeLinked):
                        whole.link_in(library._final_module, preserve=True)
                        waiting += library._linking_libraries
            for library in [each for each in seen if not isinstance(each, _ToBeLinked)]:  # Numba's own, complete
                whole.link_in(library._get_module_for_linking(), preserve=True)
            for function in whole.functions:
                if not function.is_declaration and function.linkage == Linkage.external:
                    function.linkage = "linkonce_odr"
            self._shared_module = whole
        return self._shared_module

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _Linker(Compiler):
    def __init__(self, typing_context: Any, target_context: Any, _: Any, *others: Any) -> None:
        super().__init__(typing_context, target_context, _ToBeLinked(target_context.codegen(), "kernel"), *others)


kernel = register_jitable(pipeline_class=_Linker, **OPTIONS)
