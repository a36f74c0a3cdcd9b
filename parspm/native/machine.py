"""LLVM: optimise a module into object code for this processor, and load object code into this process."""

import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any

import llvmlite.binding as llvm


@functools.cache
def processor() -> tuple[str, str]:
    """Its name and features. numba's variables can name another, since Python rates must be for the same."""
    name = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()
    features = "" if name == "generic" else llvm.get_host_cpu_features().flatten()
    return name, os.environ.get("NUMBA_CPU_FEATURES", features)


def _new_target() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target, (name, features) = llvm.Target.from_triple(llvm.get_process_triple()), processor()
    relocation = "static" if target.name.startswith("x86") else "pic" if target.name.startswith("ppc") else "default"
    return target.create_target_machine(name, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)


_target = functools.cache(_new_target)


@functools.cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _new_target())  # an engine owns its target


def optimised(assembly: str, exports: Mapping[str, str], linked: Sequence[str] = ()) -> Any:
    """The module, with the `linked` ones. Only the functions in `exports` stay visible, under their new names."""
    module = llvm.parse_assembly(assembly)
    module.triple, module.data_layout = llvm.get_process_triple(), str(_target().target_data)
    for other in linked:
        module.link_in(llvm.parse_assembly(other))
    for part in [*module.functions, *module.global_variables]:
        if part.name in exports:
            part.name = exports[part.name]
        elif not part.is_declaration and not part.name.startswith("llvm."):
            part.linkage = "internal"
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    options.loop_vectorization, options.slp_vectorization = True, False
    passes = llvm.create_pass_builder(_target(), options)
    passes.getModulePassManager().run(module, passes)
    return module


def object_code(module: Any) -> bytes:
    code: bytes = _target().emit_object(module)
    return code


def load(code: bytes) -> None:
    """The code that it calls must be loaded first."""
    _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
    _engine().finalize_object()


def address(symbol: str) -> int:
    found: int = _engine().get_function_address(symbol)
    return found
