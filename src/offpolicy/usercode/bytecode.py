"""Reads bytecode so that it looks alike on every Python. No other module knows how they differ."""

import dis
from collections.abc import Iterator, Sequence
from functools import lru_cache
from types import CodeType, FunctionType

Block = tuple[dis.Instruction, ...]  # The body of one function, without those inside it.

_SKIPPED = {"CACHE", "EXTENDED_ARG", "KW_NAMES", "NOP", "NOT_TAKEN", "PRECALL", "RESUME"}
_RENAMED = {
    "BINARY_SLICE": "BINARY_SUBSCR",
    "CALL_KW": "CALL",
    "LOAD_CLASSDEREF": "LOAD_DEREF",
    "LOAD_FAST_BORROW": "LOAD_FAST",
    "LOAD_FAST_CHECK": "LOAD_FAST",
    "LOAD_FROM_DICT_OR_DEREF": "LOAD_DEREF",
    "LOAD_FROM_DICT_OR_GLOBALS": "LOAD_GLOBAL",
    "LOAD_METHOD": "LOAD_ATTR",
    "LOAD_SMALL_INT": "LOAD_CONST",
    "STORE_SLICE": "STORE_SUBSCR",
}
_FUSED = {
    "LOAD_FAST_BORROW_LOAD_FAST_BORROW": ("LOAD_FAST", "LOAD_FAST"),
    "LOAD_FAST_LOAD_FAST": ("LOAD_FAST", "LOAD_FAST"),
    "STORE_FAST_LOAD_FAST": ("STORE_FAST", "LOAD_FAST"),
    "STORE_FAST_STORE_FAST": ("STORE_FAST", "STORE_FAST"),
}

# Every other instruction is in one of three groups, by what it does to the stack.
# These take their operands and leave one result.
_COMBINING = {
    *("BINARY_OP", "BINARY_SUBSCR", "COMPARE_OP", "CONTAINS_OP", "IS_OP", "MATCH_CLASS"),
    *("BUILD_CONST_KEY_MAP", "BUILD_INTERPOLATION", "BUILD_LIST", "BUILD_MAP", "BUILD_SET"),
    *("BUILD_SLICE", "BUILD_STRING", "BUILD_TEMPLATE", "BUILD_TUPLE", "FORMAT_VALUE"),
    *("CALL", "CALL_FUNCTION_EX", "CALL_INTRINSIC_2", "FORMAT_WITH_SPEC", "IMPORT_NAME"),
    *("LOAD_SUPER_ATTR", "MAKE_FUNCTION", "PREP_RERAISE_STAR", "SET_FUNCTION_ATTRIBUTE"),
}
# These take the top item and leave any number.
_REPLACING = {
    *("ASYNC_GEN_WRAP", "BEFORE_ASYNC_WITH", "BEFORE_WITH", "CALL_INTRINSIC_1", "CONVERT_VALUE"),
    *("CHECK_EG_MATCH", "CHECK_EXC_MATCH", "FORMAT_SIMPLE", "LIST_TO_TUPLE", "YIELD_VALUE"),
    *("GET_AITER", "GET_AWAITABLE", "GET_ITER", "GET_YIELD_FROM_ITER", "LOAD_ATTR", "LOAD_SPECIAL"),
    *("TO_BOOL", "UNARY_INVERT", "UNARY_NEGATIVE", "UNARY_NOT", "UNARY_POSITIVE"),
    *("UNPACK_EX", "UNPACK_SEQUENCE"),
}
# These only add items, only remove them, or do neither.
_ONE_WAY = {
    *("LOAD_ASSERTION_ERROR", "LOAD_BUILD_CLASS", "LOAD_CLOSURE", "LOAD_COMMON_CONSTANT"),
    *("LOAD_CONST", "LOAD_DEREF", "LOAD_FAST", "LOAD_FAST_AND_CLEAR", "LOAD_GLOBAL", "LOAD_LOCALS"),
    *("LOAD_NAME", "IMPORT_FROM", "IMPORT_STAR", "PUSH_EXC_INFO", "PUSH_NULL", "COPY", "SWAP"),
    *("STORE_ATTR", "STORE_DEREF", "STORE_FAST", "STORE_GLOBAL", "STORE_NAME", "STORE_SUBSCR"),
    *("DELETE_ATTR", "DELETE_DEREF", "DELETE_FAST", "DELETE_GLOBAL", "DELETE_NAME"),
    *("DELETE_SUBSCR", "POP_EXCEPT", "POP_ITER", "POP_TOP", "PRINT_EXPR", "SETUP_ANNOTATIONS"),
    *("DICT_MERGE", "DICT_UPDATE", "LIST_APPEND", "LIST_EXTEND", "MAP_ADD", "SET_ADD"),
    *("SET_UPDATE", "GET_ANEXT", "GET_LEN", "MATCH_KEYS", "MATCH_MAPPING", "MATCH_SEQUENCE"),
    *("CLEANUP_THROW", "END_ASYNC_FOR", "END_FOR", "END_SEND", "WITH_EXCEPT_START"),
    *("RAISE_VARARGS", "RERAISE", "RETURN_CONST", "RETURN_GENERATOR", "RETURN_VALUE"),
    *("COPY_FREE_VARS", "MAKE_CELL"),
    *(dis.opname[jump] for jump in dis.hasjrel),
}
_KNOWN = _COMBINING | _REPLACING | _ONE_WAY
_LEAVING = ("JUMP_BACKWARD", "RAISE_VARARGS", "RERAISE", "RETURN_CONST", "RETURN_VALUE")
# A call's first two operands are the function and its `self`, in an order that varies.
FIRST_ARGUMENT = 2


def blocks_of(function: FunctionType) -> list[Block]:
    """Returns the block of a function, followed by that of each function inside it."""
    return blocks(function.__code__, function.__code__.co_firstlineno)


def instructions_of(function: FunctionType) -> list[dis.Instruction]:
    """Returns the instructions of a function, followed by those of each function inside it."""
    return [instruction for block in blocks_of(function) for instruction in block]


@lru_cache(maxsize=512)
def blocks(code: CodeType, line: int) -> list[Block]:
    """Returns the block of a code object, followed by that of each function inside it.

    `line` is a part of the cache's key, since equal code may have moved.
    """
    result = [tuple(new for raw in dis.get_instructions(code) for new in _normalised(raw, code))]
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            result += blocks(constant, constant.co_firstlineno)
    return result


def is_known(instruction: dis.Instruction) -> bool:
    """Tells whether this module knows what an instruction does. A later Python may add some."""
    return instruction.opname in _KNOWN


def _normalised(raw: dis.Instruction, code: CodeType) -> Iterator[dis.Instruction]:
    """Yields the zero, one or two instructions that stand for `raw` on every version of Python."""
    if raw.opname in _FUSED:
        for name, variable in zip(_FUSED[raw.opname], raw.argval, strict=True):
            half = raw._replace(opname=name, opcode=dis.opmap[name], argval=variable)
            yield from _normalised(half, code)
        return
    name = _RENAMED.get(raw.opname, raw.opname)
    if name == "BINARY_OP" and raw.argrepr == "[]":
        name = "BINARY_SUBSCR"
    if name == "LOAD_FAST" and raw.argval in code.co_cellvars + code.co_freevars:
        name = "LOAD_CLOSURE"  # The cell itself, for an inner function.
    if name not in _SKIPPED:
        yield raw._replace(opname=name)


def takers(following: Sequence[dis.Instruction]) -> Iterator[tuple[dis.Instruction, int]]:
    """Yields each instruction that takes a value just loaded, and which of its operands that is.

    `following` are the instructions after the load. The value's attributes, its items and what a
    call of it returns are followed too.

    >>> (block,) = blocks(compile("a.b[k + 1] = c", "", "exec"), 1)
    >>> [(instruction.opname, operand) for instruction, operand in takers(block[2:])]
    [('LOAD_ATTR', 0), ('STORE_SUBSCR', 1)]
    """
    depths = {0}  # The value lies this far below the top of the stack.
    resume_at = 0
    for instruction in following:
        name, argument = instruction.opname, instruction.arg or 0
        if instruction.offset < resume_at:
            continue
        if name in ("JUMP_FORWARD", "FOR_ITER"):  # Past an `else`, or past a comprehension.
            resume_at = instruction.argval
        if name == "SWAP":
            swapped = {0: argument - 1, argument - 1: 0}
            depths = {swapped.get(depth, depth) for depth in depths}
            continue
        taken, left = _stack_use(instruction)
        is_on_top = name == "COPY" and argument - 1 in depths
        for operand in range(taken):
            if taken - 1 - operand in depths:
                yield instruction, operand
                is_on_top |= name in ("LOAD_ATTR", "BINARY_SUBSCR") and operand == 0
                is_on_top |= name in ("CALL", "CALL_FUNCTION_EX") and operand < FIRST_ARGUMENT
        depths = {depth - taken + left for depth in depths if depth >= taken}
        if is_on_top:
            depths.add(0)
        if not depths or name in _LEAVING:
            return


def _stack_use(instruction: dis.Instruction) -> tuple[int, int]:
    """Returns how many items an instruction takes from the stack, and how many it leaves."""
    if instruction.opcode == dis.opmap["CALL"]:  # Python 3.11 counts a part of it with PRECALL.
        return FIRST_ARGUMENT + instruction.argval, 1
    jumps = instruction.opname == "FOR_ITER"
    growth = dis.stack_effect(instruction.opcode, instruction.arg, jump=jumps)
    if instruction.opname in _COMBINING:
        return 1 - growth, 1
    if instruction.opname in _REPLACING:
        return 1, 1 + growth
    return max(-growth, 0), max(growth, 0)
