"""Builds a function in LLVM's language, compiles it for this CPU, and calls it safely.

Nothing is cached on disk, so nothing can go stale or be built for another node's CPU.
"""

import ctypes
import math
import os
import threading
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir

from offpolicy.common.arrays import Array, Floats
from offpolicy.common.machine import require_executable_memory
from offpolicy.common.stoppable import raise_if_stopped, stop_flag_address

Code = Any  # A value in the function being built.
FLOAT, INT, SHORT = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
# The kinds of argument: a pointer to an array of this type, or None for an integer.
Kind = type[np.number[Any]] | None
Arguments = dict[str, int]  # Of a call, by name. An array is given by its address.
LINE = 8  # The float64 in a cache line.
_compiling = threading.Lock()


@cache
def host() -> tuple[str, str]:
    """Returns the CPU's name and features. OFFPOLICY_CPU names an older CPU, to test its code."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if name := os.environ.get("OFFPOLICY_CPU"):
        return name, ""
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def register_width() -> int:
    """Returns how many float64 fit one of the CPU's vector registers."""
    features = host()[1].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


def registers_of(kind: ir.Type) -> int:
    """Returns how many of the CPU's registers a value of this type takes."""
    return math.ceil(kind.count / register_width()) if isinstance(kind, ir.VectorType) else 1


def round_up(count: int, step: int) -> int:
    """Returns the least multiple of `step` that is at least `count`."""
    return math.ceil(count / step) * step


def aligned_zeros(*shape: int) -> Floats:
    """Returns an array of zeros that starts on a cache line."""
    count = math.prod(shape)
    raw = np.zeros(count + LINE)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + count].reshape(shape)


def works_in_halves() -> bool:
    """Returns whether the CPU does each 512-bit operation as two of 256 bits, as Zen 4 does."""
    return host()[0] == "znver4" and register_width() == 8


def type_of(kind: Kind) -> ir.Type:
    """Returns LLVM's type for the elements of an array argument."""
    return FLOAT if kind is np.float64 else ir.IntType(8 * np.dtype(kind).itemsize)


def _alignment(element: ir.Type) -> int:
    return min(element.width // 8, 8) if isinstance(element, ir.IntType) else 8


def like(model: ir.Type, element: ir.Type) -> ir.Type:
    """Returns a vector of `element` with as many lanes as `model`, or `element` for a scalar."""
    return ir.VectorType(element, model.count) if isinstance(model, ir.VectorType) else element


class Function:
    """Builds one function with named arguments. Each method adds instructions to it."""

    def __init__(self, **kinds: Kind) -> None:
        self.kinds = kinds
        self.module = ir.Module()
        types = [ir.PointerType() if kind else INT for kind in kinds.values()]
        types.append(ir.PointerType())
        self.function = ir.Function(self.module, ir.FunctionType(ir.VoidType(), types), "main")
        *named, self.stop_flag = self.function.args
        self.args: dict[str, Code] = dict(zip(kinds, named, strict=True))
        for name, kind in kinds.items():
            if kind:
                self.args[name].add_attribute("noalias")
        self.ir = ir.IRBuilder(self.function.append_basic_block())

    def integer(self, value: int | Code) -> Code:
        return INT(value) if isinstance(value, int) else value

    def index(self, row: int | Code, width: int | Code, column: int | Code = 0) -> int | Code:
        """Returns row·width + column, which is a Python int if all three are."""
        if isinstance(row, int) and isinstance(width, int):
            if isinstance(column, int):
                return row * width + column
            return self.ir.add(column, INT(row * width))
        product = self.ir.mul(self.integer(row), self.integer(width))
        return self.ir.add(product, self.integer(column))

    def smaller(self, a: Code, b: Code) -> Code:
        return self.ir.select(self.ir.icmp_signed("<", a, b), a, b)

    def divide_up(self, count: Code, size: int) -> Code:
        """Returns count / size, rounded up."""
        return self.ir.udiv(self.ir.add(count, INT(size - 1)), INT(size))

    def at(self, pointer: Code, index: int | Code, element: ir.Type = FLOAT) -> Code:
        """Returns the address of `pointer[index]`."""
        if isinstance(index, int) and index == 0:
            return pointer
        return self.ir.gep(pointer, [self.integer(index)], inbounds=True, source_etype=element)

    def load(self, pointer: Code, index: int | Code, element: ir.Type = FLOAT) -> Code:
        return self.ir.load(
            self.at(pointer, index, element), typ=element, align=_alignment(element)
        )

    def store(self, value: Code, pointer: Code, index: int | Code) -> None:
        is_choice = isinstance(value, ir.SelectInstr) and value.type == like(value.type, FLOAT)
        if is_choice and register_width() < 8:
            # LLVM would make this a masked store, which is slow on AMD's CPUs before AVX-512.
            value = self.intrinsic("arithmetic.fence", value)
        self.ir.store(value, self.at(pointer, index, value.type), align=_alignment(value.type))

    def constant_array(self, name: str, numbers: Floats) -> Code:
        """Returns the address of some numbers that are compiled into the code, once for a name."""
        if name not in self.module.globals:
            kind = ir.ArrayType(ir.IntType(8), numbers.nbytes)
            variable = ir.GlobalVariable(self.module, kind, name)
            variable.initializer = kind(bytearray(numbers.tobytes()))
            variable.global_constant, variable.linkage, variable.align = True, "private", 8 * LINE
            variable.type = ir.PointerType()
        return self.module.globals[name]

    def splat(self, value: Code, kind: ir.Type) -> Code:
        """Returns `value` in every lane if `kind` is a vector, or else as it is."""
        if value.type == kind:
            return value
        first = self.ir.insert_element(kind(ir.Undefined), value, SHORT(0))
        zeros = ir.VectorType(SHORT, kind.count)(None)
        return self.ir.shuffle_vector(first, kind(ir.Undefined), zeros)

    def lanes(self, value: Code) -> list[Code]:
        """Returns what each lane holds. A scalar is one lane."""
        if not isinstance(value.type, ir.VectorType):
            return [value]
        return [self.ir.extract_element(value, INT(lane)) for lane in range(value.type.count)]

    def joined(self, lanes: Sequence[Code]) -> Code:
        """Returns the vector of these lanes, or the scalar if there is one."""
        if len(lanes) == 1:
            return lanes[0]
        vector = ir.VectorType(lanes[0].type, len(lanes))(ir.Undefined)
        for lane, value in enumerate(lanes):
            vector = self.ir.insert_element(vector, value, INT(lane))
        return vector

    def in_any_lane(self, condition: Code) -> Code:
        """Returns whether a condition is true in at least one lane."""
        if not isinstance(condition.type, ir.VectorType):
            return condition
        bits = self.ir.bitcast(condition, ir.IntType(condition.type.count))
        return self.ir.icmp_signed("!=", bits, bits.type(0))

    def shuffled(self, a: Code, b: Code, lanes: Sequence[int]) -> Code:
        """Returns the chosen lanes of two vectors that are put end to end."""
        return self.ir.shuffle_vector(a, b, ir.VectorType(SHORT, len(lanes))(list(lanes)))

    def transposed(self, rows: Sequence[Code]) -> list[Code]:
        """Returns the columns of a small matrix, given its rows as vectors."""
        if len(rows) != 4 or rows[0].type != ir.VectorType(FLOAT, 4):
            return [self.joined(column) for column in zip(*map(self.lanes, rows), strict=True)]
        # These are shuffles that x86 has single instructions for.
        columns = []
        for half in ((0, 1, 4, 5), (2, 3, 6, 7)):
            even, odd = (self.shuffled(rows[k], rows[k + 2], half) for k in (0, 1))
            columns += [self.shuffled(even, odd, lanes) for lanes in ((0, 4, 2, 6), (1, 5, 3, 7))]
        return columns

    def intrinsic(self, name: str, *args: Code) -> Code:
        """Calls one of LLVM's built-in functions, whose result has the type of its arguments."""
        kind = args[0].type
        if isinstance(kind, ir.VectorType):
            return self._call(f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}", kind, args)
        return self._call(f"llvm.{name}.{kind.intrinsic_name}", kind, args)

    def library_call(self, name: str, *args: Code) -> Code:
        """Calls a function of C's mathematics library, for each lane in turn."""
        by_lane = zip(*map(self.lanes, args), strict=True)
        return self.joined([self._call(name, FLOAT, scalars) for scalars in by_lane])

    def prefetch(self, pointer: Code, index: int | Code) -> None:
        """Asks the cache for an element that will soon be written."""
        to_write, every_cache, is_data = SHORT(1), SHORT(3), SHORT(1)
        args = [self.at(pointer, index), to_write, every_cache, is_data]
        self._call("llvm.prefetch.p0", ir.VoidType(), args)

    def _call(self, name: str, result: ir.Type, args: Sequence[Code]) -> Code:
        """Calls an outside function, which is declared at its first use."""
        if name not in self.module.globals:
            ir.Function(self.module, ir.FunctionType(result, [arg.type for arg in args]), name)
        return self.ir.call(self.module.globals[name], args)

    def fma(self, a: Code, b: Code, c: Code) -> Code:
        """Returns a·b + c, in one rounding where the CPU can. No other fast-math is allowed."""
        return self.intrinsic("fmuladd", a, b, c)

    def repeat_while(
        self,
        condition: Callable[..., Code],
        body: Callable[..., Sequence[Code]],
        carried: Sequence[Code],
    ) -> list[Code]:
        """Emits `while condition(*carried): carried = body(*carried)`, and returns `carried`."""
        before = self.ir.block
        test, inside, after = (self.function.append_basic_block() for _ in range(3))
        self.ir.branch(test)
        self.ir.position_at_end(test)
        values = [self.ir.phi(value.type) for value in carried]
        self.ir.cbranch(condition(*values), inside, after)
        self.ir.position_at_end(inside)
        for value, first, later in zip(values, carried, body(*values), strict=True):
            value.add_incoming(first, before)
            value.add_incoming(later, self.ir.block)
        self.ir.branch(test)
        self.ir.position_at_end(after)
        return values

    def loop(
        self,
        start: int | Code,
        stop: int | Code,
        body: Callable[..., Sequence[Code] | None],
        carried: Sequence[Code] = (),
        unroll: bool = False,
    ) -> list[Code]:
        """Emits `for i in range(start, stop): carried = body(i, *carried)`. Returns `carried`."""
        if unroll:
            for i in range(start, stop):
                carried = body(i, *carried) or ()
            return list(carried)

        def advance(i: Code, *values: Code) -> list[Code]:
            results = body(i, *values) or ()
            return [self.ir.add(i, INT(1)), *results]

        return self.repeat_while(
            lambda i, *_: self.ir.icmp_signed("<", i, self.integer(stop)),
            advance,
            [self.integer(start), *carried],
        )[1:]

    def in_blocks(
        self,
        count: int,
        size: int,
        body: Callable[..., Sequence[Code] | None],
        carried: Sequence[Code] = (),
        backwards: bool = False,
    ) -> list[Code]:
        """Emits `carried = body(first, length, *carried)` for each block of `range(count)`.

        Whole blocks of `size` come first, and then any shorter one. It returns `carried`.
        """
        whole, rest = divmod(count, size)

        def block(number: Code, *values: Code) -> Sequence[Code] | None:
            if backwards:
                number = self.index(number, -1, whole - 1)
            return body(self.index(number, size), size, *values)

        if whole:
            carried = self.loop(0, whole, block, carried)
        if rest:
            carried = body(whole * size, rest, *carried) or ()
        return list(carried)

    def either(
        self,
        condition: Code,
        then: Callable[[], Sequence[Code]],
        otherwise: Callable[[], Sequence[Code]],
    ) -> list[Code]:
        """Emits `then() if condition else otherwise()`, and returns the values."""
        ends = []
        with self.ir.if_else(condition) as branches:
            for branch, emit in zip(branches, (then, otherwise), strict=True):
                with branch:
                    ends.append((emit(), self.ir.block))
        merged = [self.ir.phi(value.type) for value in ends[0][0]]
        for values, block in ends:
            for phi, value in zip(merged, values, strict=True):
                phi.add_incoming(value, block)
        return merged

    def return_if_stopped(self) -> None:
        """Emits an early return, for when the calling thread has been told to stop."""
        flag = self.ir.load_atomic(self.stop_flag, "monotonic", align=8, typ=INT)
        with self.ir.if_then(self.ir.icmp_signed("!=", flag, INT(0)), likely=False):
            self.ir.ret_void()

    def compile(self) -> "Compiled":
        """Ends the function, and compiles it for this CPU."""
        require_executable_memory()
        self.ir.ret_void()
        with _compiling:
            machine = _machine()
            module = llvm.parse_assembly(str(self.module))
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            module.verify()
            return Compiled(machine.emit_object(module), self.kinds)


def _machine() -> Any:
    cpu, features = host()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=cpu, features=features, opt=2, jit=True)


class Compiled:
    """Holds a function's machine code. Calls release the GIL."""

    def __init__(self, object_code: bytes, kinds: dict[str, Kind]) -> None:
        self.object_code = object_code
        self.kinds = kinds

    def __reduce__(self) -> tuple[Any, ...]:
        return Compiled, (self.object_code, self.kinds)

    @cached_property
    def _function(self) -> Any:
        """Loads the code, on its first call in a process."""
        types = [ctypes.c_void_p if kind else ctypes.c_int64 for kind in self.kinds.values()]
        signature = ctypes.CFUNCTYPE(None, *types, ctypes.c_void_p)
        with _compiling:
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
            engine.add_object_file(llvm.ObjectFileRef.from_data(self.object_code))
            engine.finalize_object()
            function: Any = signature(engine.get_function_address("main"))
        function.engine = engine  # It owns the code.
        return function

    def bind(self, **arguments: Array | int) -> Arguments:
        """Checks some arguments, and returns them as numbers. The caller keeps the arrays alive."""
        bound = {}
        for name, value in arguments.items():
            kind = self.kinds[name]
            if not isinstance(value, np.ndarray) and kind is None:
                bound[name] = value
            elif isinstance(value, np.ndarray) and value.dtype == kind and value.flags.c_contiguous:
                bound[name] = value.ctypes.data
            else:
                raise TypeError(f"'{name}' is not a contiguous array of {kind}")
        return bound

    def converted(self, bound: Arguments) -> dict[str, Any]:
        """Returns the arguments as C's types, which makes many calls with the same ones quicker."""
        types = zip(self.kinds, self._function.argtypes[:-1], strict=True)
        return {name: kind(bound[name]) for name, kind in types}

    def call(self, *arguments: Any) -> None:
        """Calls the function with its arguments in order."""
        self._function(*arguments, stop_flag_address())
        raise_if_stopped()  # It may have returned early.

    def __call__(self, bound: Arguments) -> None:
        self.call(*[bound[name] for name in self.kinds])
