"""A PTX module as a shared library of the host."""

import ctypes
import hashlib
import os
import subprocess
from pathlib import Path

from tests.stand_in import ptx
from tests.stand_in.instructions import Translator, c_type, identifier

_HERE = Path(__file__).parent
_GCC = ["gcc", "-O0", "-w", "-fwrapv", "-shared", "-fPIC", "-I", _HERE, "-x", "c", "-", "-lm", "-o"]


class Module:
    def __init__(self, text, folder):
        """The library is kept in `folder`."""
        self.definitions, self.has_barriers = ptx.parse(text), ".shared" in text or "bar." in text
        own = b"".join(path.read_bytes() for path in sorted(_HERE.glob("*.*")))
        path = folder / f"{hashlib.sha256(own + text.encode()).hexdigest()}.so"
        if not path.exists():
            draft = path.with_suffix(f".{os.getpid()}")
            subprocess.run([*_GCC, draft], input=_source(self.definitions), text=True, check=True)
            draft.replace(path)
        self.library = ctypes.CDLL(path)

    def parameter_sizes(self, name):
        (kernel,) = (found for found in self.definitions if found.name == name)
        return [parameter.size for parameter in kernel.parameters]

    def launch(self, name, blocks, threads, parameters):
        entry = getattr(self.library, identifier(name))
        self.library.launch(entry, self.has_barriers, blocks, threads, ctypes.c_void_p(parameters))


def _source(definitions):
    translator, lines, shared_bytes = Translator(set()), ['#include "runtime.h"'], 0

    def declare(variable):
        nonlocal shared_bytes
        name = identifier(variable.name)
        translator.variables.add(variable.name)
        if variable.space == "shared":
            start, shared_bytes = shared_bytes, shared_bytes + (variable.size + 15) // 16 * 16
            return f"enum {{ {name} = {start} }};"
        values = (
            ""
            if not variable.values or "generic" in variable.values
            else f" = {{{variable.values}}}"
        )
        return f"_Alignas(16) {c_type(variable.type)} {name}[{variable.count}]{values};"

    def statement(line):
        match line:
            case ptx.Instruction():
                return translator.statement(line)
            case ptx.Variable():
                return declare(line)
            case ptx.Registers():
                return f"Register {', '.join(map(identifier, line.names))};"
            case ptx.Label():
                return f"{identifier(line.name)}:;"
        return line

    for found in definitions:
        if isinstance(found, ptx.Variable):
            lines.append(f"static {declare(found)}")
            continue
        translator.variables.update(parameter.name for parameter in found.parameters)
        names = [f"void *{identifier(parameter.name)}" for parameter in found.parameters]
        signature = "void **all" if found.is_kernel else ", ".join(names)
        lines.append(f"void {identifier(found.name)}({signature})")
        start = [f"{name} = all[{i}];" for i, name in enumerate(names) if found.is_kernel]
        lines += ["{ u32 carry;", *start, *map(statement, found.body), "}"] if found.body else [";"]
    return "\n".join(lines)
