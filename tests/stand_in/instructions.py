"""One PTX instruction as one C statement. Only what CuPy and our kernels need is here."""

import re

from tests.stand_in.ptx import items

_SPECIAL = re.compile(r"%(n?(?:tid|ctaid))\.([xyz])")
_ROUNDING = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_RELATIONS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
# a, b and c are the sources, `bits` is their width, and `f` ends the name of a float function.
_ANY_TYPE = {
    "add": "{a} + {b}",
    "sub": "{a} - {b}",
    "mul": "{a} * {b}",
    "div": "{a} / {b}",
    "neg": "-{a}",
}
_FLOAT = _ANY_TYPE | {
    "fma": "fma{f}({a}, {b}, {c})",
    "abs": "fabs{f}({a})",
    "min": "fmin{f}({a}, {b})",
    "max": "fmax{f}({a}, {b})",
    "sqrt": "sqrt{f}({a})",
    "rsqrt": "1 / sqrt{f}({a})",
    "rcp": "1 / {a}",
    "ex2": "exp2{f}({a})",
    "lg2": "log2{f}({a})",
    "sin": "sin{f}({a})",
    "cos": "cos{f}({a})",
    "copysign": "copysign{f}({b}, {a})",
}
_INTEGER = _ANY_TYPE | {
    "rem": "{a} % {b}",
    "and": "{a} & {b}",
    "or": "{a} | {b}",
    "xor": "{a} ^ {b}",
    "not": "~{a}",
    "abs": "{a} < 0 ? -{a} : {a}",
    "min": "{a} < {b} ? {a} : {b}",
    "max": "{a} > {b} ? {a} : {b}",
    "shl": "(u32){b} < {bits} ? (u64){a} << (u32){b} : 0",
    "shr": "(s128){a} >> ((u32){b} < {bits} ? (u32){b} : {bits})",
    "clz": "{a} ? __builtin_clzll({a}) - (64 - {bits}) : {bits}",
    "popc": "__builtin_popcountll({a})",
    "prmt": "permuted({a}, {b}, {c})",
    "bfe": "(__typeof__({a}))({a} << ({bits} - (u8){b} - (u8){c})) >> ({bits} - (u8){c})",
    "bfi": "{b} & ~(low_bits((u8){d}) << (u8){c}) | ({a} & low_bits((u8){d})) << (u8){c}",
}
_SIMPLE = {"ret": "return;", "exit": "return;", "trap": "abort();", "membar": ";", "fence": ";"}
_SIMPLE |= dict.fromkeys(("bar", "barrier"), "barrier();")


def identifier(name):
    return "ptx_" + re.sub(r"\W", "_", name)


def c_type(kind):
    return "u8" if kind == "pred" else kind.replace("b", "u")


class Translator:
    """`variables` are the names that stand for addresses."""

    def __init__(self, variables):
        self.variables, self.sites = variables, 0

    def statement(self, line):
        text = _SIMPLE.get(line.name) or getattr(self, f"_{line.name}", self._arithmetic)(line)
        return f"if ({self.read(line.guard, 'pred')}) {{ {text} }}" if line.guard else text

    def read(self, operand, kind):
        kind = c_type(kind)
        if operand.startswith("!"):
            return "!" + self.read(operand[1:], kind)
        if special := _SPECIAL.fullmatch(operand):  # grids have one dimension here
            return special[1] if special[2] == "x" else str(int(special[1].startswith("n")))
        if operand in self.variables:
            return f"(({kind})(u64){identifier(operand)})"
        if re.fullmatch("0[fd][0-9A-F]+", operand):
            return f"(Register){{.u64 = 0x{operand[2:]}}}.{kind}"
        if re.match(r"-?\d", operand):
            return f"(({kind}){operand.rstrip('U')}{'' if kind[0] == 'f' else 'ULL'})"
        return f"{identifier(operand)}.{kind}"

    def write(self, operand, kind, value):
        """An integer fills its register, since a load may be narrower than that."""
        kind = c_type(kind)
        member = kind if kind[0] == "f" else "u64"
        return "" if operand == "_" else f"{identifier(operand)}.{member} = ({kind})({value});"

    def _sources(self, line):
        return [self.read(operand, line.types[-1]) for operand in line.operands[1:]]

    def _pointer(self, line, operand):
        base, _, offset = operand.strip("[]").partition("+")
        address = f"{self.read(base.strip(), 'u64')} + ({offset or 0})"
        if "shared" in line.modifiers:
            address = f"shared + (u32)({address})"
        elif "global" in line.modifiers:
            self.sites += 1
            address = f"logged({self.sites}, {address})"
        return f"{c_type(line.types[0])} *at = (void *)({address});"

    def _ld(self, line):
        targets = enumerate(items(line.operands[0]))
        loads = (self.write(target, line.types[0], f"at[{i}]") for i, target in targets)
        return f"{{ {self._pointer(line, line.operands[1])} {' '.join(loads)} }}"

    def _st(self, line):
        values = enumerate(items(line.operands[1]))
        stores = (f"at[{i}] = {self.read(value, line.types[0])};" for i, value in values)
        return f"{{ {self._pointer(line, line.operands[0])} {' '.join(stores)} }}"

    def _atom(self, line):
        assert "add" in line.modifiers, line
        target, address, value = ["_", *line.operands][-3:]
        kind = line.types[0]
        steps = f"{c_type(kind)} old = *at; *at += {self.read(value, kind)};"
        return f"{{ {self._pointer(line, address)} {steps} {self.write(target, kind, 'old')} }}"

    _red = _atom

    def _bra(self, line):
        return f"goto {identifier(line.operands[0])};"

    def _call(self, line):
        (name,) = (operand for operand in line.operands if operand[0] != "(")
        passed = [identifier(x) for group in line.operands if group != name for x in items(group)]
        return "abort();" if name == "__assertfail" else f"{identifier(name)}({', '.join(passed)});"

    def _mov(self, line):
        """Either side may be a list of narrower registers."""
        targets, values = map(items, line.operands)
        if len(targets) == len(values):
            return self.write(targets[0], line.types[0], self._sources(line)[0])
        bits = int(line.types[0][1:])
        read, written = bits // len(values), bits // len(targets)
        whole = " | ".join(
            f"(u64){self.read(x, f'u{read}')} << {read * i}" for i, x in enumerate(values)
        )
        parts = (
            self.write(x, f"u{written}", f"whole >> {written * i}") for i, x in enumerate(targets)
        )
        return f"{{ u64 whole = {whole}; {' '.join(parts)} }}"

    def _cvta(self, line):
        """Shared memory alone has addresses of its own."""
        shift = f" {'-' if 'to' in line.modifiers else '+'} (u64)shared" * (
            "shared" in line.modifiers
        )
        return self.write(line.operands[0], line.types[0], self._sources(line)[0] + shift)

    def _cvt(self, line):
        (to, of), (value,) = line.types, self._sources(line)
        for rounding in set(line.modifiers) & set(_ROUNDING):
            value = f"{_ROUNDING[rounding]}({value})"
        if of[0] == "f" and to[0] != "f":
            size = 2.0 ** (int(to[1:]) - (to[0] == "s"))
            value = f"saturated({value}, {-size * (to[0] == 's')}, nextafter({size}, 0))"
        elif "sat" in line.modifiers:
            value = f"saturated({value}, 0, 1)"
        return self.write(line.operands[0], to, value)

    def _setp(self, line):
        (a, b), relation = self._sources(line), line.modifiers[0]
        unordered = f"({a} != {a} || {b} != {b})"
        if relation in ("nan", "num"):
            value = "!" * (relation == "num") + unordered
        else:
            joined = f"{unordered} ||" if relation[2:] == "u" else f"!{unordered} &&"
            value = f"{joined * (line.types[0][0] == 'f')} {a} {_RELATIONS[relation[:2]]} {b}"
        return self.write(line.operands[0], "pred", value)

    def _selp(self, line):
        (a, b, _), condition = self._sources(line), self.read(line.operands[3], "pred")
        return self.write(line.operands[0], line.types[0], f"{condition} ? {a} : {b}")

    def _shf(self, line):
        low, high, count = self._sources(line)
        count = f"({count} & 31)" if "wrap" in line.modifiers else f"({count} < 32 ? {count} : 32)"
        move = f"<< {count} >> 32" if "l" in line.modifiers else f">> {count}"
        return self.write(line.operands[0], "u32", f"((u64){high} << 32 | {low}) {move}")

    def _arithmetic(self, line):
        kind, sources = line.types[0], self._sources(line)
        if kind == "pred":
            form = _INTEGER[line.name].replace("~", "!")
        elif kind[0] == "f":
            form = _FLOAT[line.name]
            if line.name == "fma" and (directed := {"rm", "rz"} & set(line.modifiers)):
                form = (
                    f"rounded_{'down' if 'rm' in directed else 'to_zero'}(fma({{a}}, {{b}}, {{c}}))"
                )
        elif line.name in ("mul", "mad", "madc", "addc", "subc") or "cc" in line.modifiers:
            return self._wide(line, sources)
        else:
            form = _INTEGER[line.name]
        value = form.format(
            **dict(zip("abcd", sources, strict=False)), bits=kind[1:], f="f" * (kind == "f32")
        )
        return self.write(line.operands[0], kind, value)

    def _wide(self, line, sources):
        """Integer products, and sums with a carry, in 128 bits."""
        kind, bits, target = c_type(line.types[0]), int(line.types[0][1:]), line.operands[0]
        if line.name[0] == "m":
            product = f"({kind[0]}128){sources[0]} * {sources[1]}"
            if "wide" in line.modifiers:
                kind = f"{kind[0]}{2 * bits}"
                added = [self.read(operand, kind) for operand in line.operands[3:]]
                return self.write(target, kind, " + ".join([product, *added]))
            sources = [f"({product} >> {bits * ('hi' in line.modifiers)})", *sources[2:]]
        terms = [f"(u128)(u{bits}){x}" for x in sources] + ["carry"] * line.name.endswith("c")
        total = (" - " if line.name.startswith("sub") else " + ").join(terms)
        keep = f"carry = total >> {bits} & 1;" * ("cc" in line.modifiers)
        return f"{{ u128 total = {total}; {self.write(target, kind, 'total')} {keep} }}"
