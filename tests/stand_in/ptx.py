"""Read the PTX that NVRTC writes."""

import re
from dataclasses import dataclass, field

_NOISE = re.compile(
    r"//.*|^\s*\.(version|target|address_size|file|loc|maxntid|minnctapersm)\b.*", re.M
)
_HEADER = re.compile(
    r"\.(?P<kind>entry|func)\s*(\((?P<results>[^)]*)\))?\s*(?P<name>[\w$]+)\s*\((?P<inputs>[^)]*)\)"
)
_VARIABLE = re.compile(
    r"\.(?P<space>global|const|shared|local|param)\b.*?\.(?P<type>[bsuf]\d+)\s+(\.\w+\s+(\d+\s+)?)*"
    r"(?P<name>[\w$]+)(\[(?P<count>\d*)\])?(\s*=\s*\{?(?P<values>[^}]*))?",
    re.S,
)
_INSTRUCTION = re.compile(r"(@(?P<guard>\S+)\s+)?(?P<opcode>[\w.:]+)(?P<operands>.*)", re.S)
_OPERAND = re.compile(r"\{[^}]*\}|\([^)]*\)|\[[^]]*\]|[^,\s]+")
_TYPE = re.compile(r"[bsuf]\d+|pred")


@dataclass(frozen=True)
class Variable:
    space: str
    type: str
    name: str
    count: int
    values: str | None

    @property
    def size(self):
        return self.count * int(self.type[1:]) // 8


@dataclass(frozen=True)
class Registers:
    names: list[str]


@dataclass(frozen=True)
class Label:
    name: str


@dataclass(frozen=True)
class Instruction:
    """`@guard name.modifiers.types operands`"""

    guard: str | None
    name: str
    modifiers: list[str]
    types: list[str]
    operands: list[str]


@dataclass(frozen=True)
class Function:
    name: str
    is_kernel: bool
    parameters: list[Variable]  # the results come first
    body: list = field(default_factory=list)  # empty if it is only declared; braces are strings


def parse(text):
    """The module's variables and functions, in order."""
    text, at, found = _NOISE.sub("", text), 0, []
    while start := re.compile(r"\S").search(text, at):
        stop = re.compile(r"[;{]").search(text, start.start())
        if header := _HEADER.search(text, start.start(), stop.start()):
            declared = f"{header['results'] or ''},{header['inputs']}".split(",")
            parameters = [_variable(part) for part in declared if part.strip()]
            found.append(Function(header["name"], header["kind"] == "entry", parameters))
            at = stop.end() if stop[0] == ";" else _read_body(text, stop.start(), found[-1].body)
        else:
            at = text.index(";", start.start()) + 1
            found.append(_variable(text[start.start() : at - 1]))
    return found


def items(group):
    """The members of an operand in braces or parentheses, or that operand alone."""
    return [item.strip() for item in group.strip("{}()").split(",") if item.strip()]


def _read_body(text, at, body):
    depth, token = 0, re.compile(r"\s*(?:(?P<brace>[{}])|(?P<label>[\w$]+):(?!:)|(?P<line>[^;]*);)")
    while True:
        match = token.match(text, at)
        at = match.end()
        if match["line"] is not None:
            body += _statements(match["line"].strip())
        else:
            body.append(match["brace"] or Label(match["label"]))
            depth += {"{": 1, "}": -1}.get(match["brace"], 0)
        if not depth:
            return at


def _statements(line):
    if line.startswith(".pragma"):
        return []
    if line.startswith(".reg"):
        declared = re.findall(r"([\w$%]+)(?:<(\d+)>)?", re.sub(r"^\.reg\s*\.\w+", "", line))
        numbered = [[f"{name}{i}" for i in range(int(n))] if n else [name] for name, n in declared]
        return list(map(Registers, numbered))
    if line.startswith("."):
        return [_variable(line)]
    match = _INSTRUCTION.match(line)
    name, *suffixes = match["opcode"].split(".")
    types = [suffix for suffix in suffixes if _TYPE.fullmatch(suffix)]
    modifiers = [suffix for suffix in suffixes if suffix not in types]
    return [
        Instruction(match["guard"], name, modifiers, types, _OPERAND.findall(match["operands"]))
    ]


def _variable(text):
    match = _VARIABLE.search(text)
    count = int(match["count"] or 1)
    return Variable(match["space"], match["type"], match["name"], count, match["values"])
