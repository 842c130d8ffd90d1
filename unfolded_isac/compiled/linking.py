"""`kernel`: a function that is only ever called from compiled code, and is optimised once, with the whole kernel.

Numba would optimise each function and make its machine code, and then do both again inside each of its callers. That
takes several times as long, and nothing ever runs the parts alone.

`GENERAL` is a constant that is settled for each function as it is compiled, before any branch on it is looked at. So
what only wider problems need adds nothing to the common kernel: neither work, nor time to compile.

This module and `cache` build on interfaces that Numba does not promise to keep. So the package asks for the versions of
Numba that it is known to work with. If another one fails to import or to compile, `solve` warns and uses PyTorch.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from llvmlite.binding import Linkage
from numba import types
from numba.core import ir
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.ir_utils import remove_dels
from numba.core.typed_passes import AnnotateTypes
from numba.core.untyped_passes import IRProcessing
from numba.extending import register_jitable

from unfolded_isac.compiled.loops import counted

OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}  # no reference counts
GENERAL: Any = False  # in a kernel: whether a named tuple among its arguments has a field `wide` that is not None
LARGE_FUNCTION = 60  # basic blocks. Inlining one that is larger makes the kernel no quicker, and slower to compile

# Numba's passes for parts of Python that no kernel uses. Each would still walk every function.
_IDLE_PASSES = {
    "WithLifting",
    "InlineClosureLikes",
    "RewriteDynamicRaises",
    "MakeFunctionToJitFunction",
    "InlineInlinables",
    "FindLiterallyCalls",
    "LiteralUnroll",
    "LiteralPropagationSubPipelinePass",
    "InlineOverloads",
    "NopythonRewrites",
}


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

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            if len(function.blocks) > LARGE_FUNCTION:
                function.attributes.add("noinline")
        super().add_ir_module(module)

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
            # LLVM drops an internal function's unused arguments. Most are given a whole scene, and read little of it.
            own = {function.name for function in self._final_module.functions if not function.is_declaration}
            for function in whole.functions:
                if not function.is_declaration:
                    function.linkage = Linkage.linkonce_odr if function.name in own else Linkage.internal
            self._shared_module = whole
        return self._shared_module

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


@register_pass(mutates_CFG=False, analysis_only=False)
class _SettleGlobals(FunctionPass):
    """Gives `GENERAL` its value, and makes each `range` a `counted` one."""

    _name = "settle_globals"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for assignment in block.find_insts(ir.Assign):
                name = assignment.value.name if isinstance(assignment.value, ir.Global) else None
                if name == "range":
                    assignment.value = ir.Global("counted", counted, assignment.loc)
                if name == "GENERAL":
                    (wide,) = set(_wide_fields(state.args))  # a function that asks must be given one
                    assignment.value.value = wide != types.none
        return True


def _wide_fields(kinds: Iterable[Any]) -> Iterator[Any]:
    """The types of all fields called `wide` in the named tuples among `kinds`, however deep."""
    for kind in kinds:
        if names := getattr(kind, "fields", None):
            yield from (member for name, member in zip(names, kind, strict=True) if name == "wide")
            yield from _wide_fields(kind)


@register_pass(mutates_CFG=False, analysis_only=False)
class _DropDeletions(FunctionPass):
    """Numba deletes each variable after its last use. With no reference counts that is only more to compile."""

    _name = "drop_deletions"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        remove_dels(state.func_ir.blocks)
        return True


class _Linker(Compiler):
    def __init__(self, typing_context: Any, target_context: Any, _: Any, *others: Any) -> None:
        super().__init__(typing_context, target_context, _ToBeLinked(target_context.codegen(), "kernel"), *others)

    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [each for each in pipeline.passes if each[0].__name__ not in _IDLE_PASSES]
        pipeline.add_pass_after(_SettleGlobals, IRProcessing)
        pipeline.add_pass_after(_DropDeletions, AnnotateTypes)
        pipeline.finalize()
        return [pipeline]


kernel = register_jitable(pipeline_class=_Linker, **OPTIONS)
