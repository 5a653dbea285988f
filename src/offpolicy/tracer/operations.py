"""Lists every operation that compiles, in one table. Any other call runs uncompiled.

A row's `build` takes exactly the arguments and keywords that are modelled. The type of a result,
and whether it shares memory with an argument, are not in the table: calls.py asks NumPy for them.
"""

import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from offpolicy.common.blame import Untraceable
from offpolicy.tracer import formulas, indexing, products, reductions, shapes
from offpolicy.tracer.formulas import binary, unary
from offpolicy.tracer.graph import ONE, ZERO, Node, apply, const
from offpolicy.tracer.paths import bounds
from offpolicy.tracer.stops import require_exact
from offpolicy.tracer.tensors import Tensor

# Arguments of these names must be plain Python values. All others are arrays or numbers.
OPTIONS = (
    "axis",
    "keepdims",
    "ord",
    "dtype",
    "copy",
    "shape",
    "subscripts",
    "optimize",
    "equal_nan",
    "decimals",
    "ddof",
)
METHOD = "numpy.ndarray"  # What a method's name starts with.


@dataclass(frozen=True)
class Operation:
    """Holds one row of the table: the names of an operation, and how to build its nodes."""

    names: str  # All that it is called by. A bare name is NumPy's, and `.name` is a method.
    build: Callable[..., Any]  # It takes nodes if `by_element`, and otherwise tensors.
    by_element: bool = False
    may_be_integer: bool = False  # Its result may also be an integer or a truth value.
    selections: bool = False  # It takes `a[mask]`, as all that go by element do.
    of_truths: Callable[..., Node] | None = None  # Replaces `build` for a truth value.
    of_integers: Callable[..., Node] | None = None  # Replaces `build` for an integer result.
    needs_shapes: bool = False  # NumPy cannot answer for it from arrays of one element.
    may_be_view: bool = False  # Its result is a view or a copy, depending on the memory's layout.
    only_moves: bool = False  # It copies numbers, and computes none.
    reads_tables: bool = False  # It takes a constant array as it is, and not as a tensor.

    @cached_property
    def signature(self) -> inspect.Signature:
        return inspect.signature(self.build)

    @property
    def full_names(self) -> list[str]:
        """Lists the operation's names in the form `module.function`."""
        names = self.names.split()
        return [METHOD + x if x[0] == "." else x if "." in x else f"numpy.{x}" for x in names]


def _floats(names: str, formula: Callable[..., Node]) -> Operation:
    """Returns a row that works by element, and always gives floats."""
    return Operation(names, formula, by_element=True)


def _numbers(names: str, formula: Callable[..., Node], **more: Any) -> Operation:
    """Returns a row that works by element, and may give integers or truth values too."""
    return Operation(names, formula, by_element=True, may_be_integer=True, **more)


def _reduction(names: str, build: Callable[..., Tensor], may_be_integer: bool = True) -> Operation:
    """Returns a row that reduces along axes, and takes selections too."""
    return Operation(names, build, may_be_integer=may_be_integer, selections=True)


def _arrays(names: str, build: Callable[..., Tensor], **more: Any) -> Operation:
    """Returns a row that computes with whole arrays."""
    return Operation(names, build, may_be_integer=True, **more)


def _moving(names: str, build: Callable[..., Tensor], **more: Any) -> Operation:
    """Returns a row that only copies or rearranges numbers."""
    return Operation(names, build, may_be_integer=True, only_moves=True, **more)


def _on_bits(formula: Callable[[Node, Node], Node]) -> Callable[[Node, Node], Node]:
    """Returns the formula with a check that both integers are small enough to be exact."""

    def exactly(a: Node, b: Node) -> Node:
        require_exact(a)
        require_exact(b)
        return formula(a, b)

    return exactly


def _division(names: str, formula: Callable[[Node, Node], Node]) -> Operation:
    """Returns the row of a division in which integers give 0 for a divisor of 0, as NumPy's do."""

    def of_integers(a: Node, b: Node) -> Node:
        return formula(a, b) if bounds(b).excludes_zero else formulas.where(b, formula(a, b), ZERO)

    return _numbers(names, formula, of_integers=of_integers)


def _integer_power(a: Node, b: Node) -> Node:
    """Returns an integer to a power. NumPy refuses a negative power, so none may be possible."""
    if bounds(b).low < 0:
        raise Untraceable("an integer to a power that may be negative cannot be compiled.")
    return apply("pow", a, b)


_FROM_C = (
    *("sqrt", "exp", "expm1", "log", "log1p", "log2", "log10"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh"),
)

TABLE = [
    # Arithmetic
    _numbers("add operator.add", binary("add")),
    _numbers("subtract operator.sub", formulas.subtract),
    _numbers("multiply operator.mul", binary("mul")),
    _floats("divide operator.truediv", binary("div")),
    _division("floor_divide operator.floordiv", formulas.floor_divide),
    _division("remainder operator.mod", formulas.remainder),
    _division("fmod math.fmod", binary("fmod")),
    _numbers("power operator.pow math.pow", binary("pow"), of_integers=_integer_power),
    _numbers("negative operator.neg", unary("neg")),
    _numbers("positive operator.pos", lambda a: a),
    _numbers("absolute fabs operator.abs math.fabs", unary("abs")),
    _numbers("square", lambda a: apply("mul", a, a)),
    _floats("reciprocal", lambda a: apply("div", ONE, a)),
    _numbers("sign", formulas.sign),
    _numbers("minimum", binary("min")),
    _numbers("maximum", binary("max")),
    _numbers("fmin", formulas.ignoring_nan("min")),
    _numbers("fmax", formulas.ignoring_nan("max")),
    _floats("copysign math.copysign", binary("copysign")),
    _floats("heaviside", formulas.heaviside),
    _numbers("clip .clip", formulas.clip),
    _numbers("where", formulas.where),
    _numbers("nan_to_num", formulas.nan_to_num),
    # Functions of analysis
    *(_floats(f"{name} math.{name}", unary(name)) for name in _FROM_C),
    _floats("arctan math.atan", unary("atan")),
    _floats("hypot math.hypot", binary("hypot")),
    _floats("logaddexp", formulas.log_add_exp),
    _floats("scipy.special.expit", formulas.expit),
    # Rounding
    *(_numbers(f"{name} math.{name}", unary(name)) for name in ("floor", "ceil", "trunc")),
    _numbers("rint builtins.round", unary("rint")),
    _numbers("round around .round", formulas.rounded),
    # Comparisons and logic
    _numbers("less operator.lt", binary("lt")),
    _numbers("less_equal operator.le", binary("le")),
    _numbers("greater operator.gt", lambda a, b: apply("lt", b, a)),
    _numbers("greater_equal operator.ge", lambda a, b: apply("le", b, a)),
    _numbers("equal operator.eq", binary("eq")),
    _numbers("not_equal operator.ne", binary("ne")),
    _numbers("isnan math.isnan", formulas.is_nan),
    _numbers("isinf math.isinf", formulas.is_infinite),
    _numbers("isfinite math.isfinite", formulas.is_finite),
    _numbers("isclose", formulas.is_close),
    _numbers("math.isclose", formulas.is_close_in_math),
    _numbers("logical_and", formulas.logical_and),
    _numbers("logical_or", formulas.logical_or),
    _numbers("logical_xor", formulas.logical_xor),
    _numbers("logical_not", formulas.logical_not),
    # Bits
    _numbers("bitwise_and operator.and_", _on_bits(binary("and")), of_truths=formulas.logical_and),
    _numbers("bitwise_or operator.or_", _on_bits(binary("or")), of_truths=formulas.logical_or),
    _numbers("bitwise_xor operator.xor", _on_bits(binary("xor")), of_truths=formulas.logical_xor),
    _numbers(
        "invert operator.invert",
        lambda a: formulas.subtract(const(-1), a),
        of_truths=formulas.logical_not,
    ),
    _numbers("left_shift operator.lshift", _on_bits(formulas.shift_left)),
    _numbers("right_shift operator.rshift", _on_bits(formulas.shift_right)),
    # Along axes
    _reduction("sum .sum", reductions.total),
    _reduction("prod .prod", reductions.product),
    _reduction("max amax .max", reductions.largest),
    _reduction("min amin .min", reductions.smallest),
    _reduction("any .any", reductions.any_true),
    _reduction("all .all", reductions.all_true),
    _reduction("allclose", reductions.all_close),
    _reduction("count_nonzero", reductions.count_nonzero),
    _reduction("mean .mean", reductions.mean, may_be_integer=False),
    _reduction("var .var", reductions.variance, may_be_integer=False),
    _reduction("std .std", reductions.deviation, may_be_integer=False),
    _reduction("numpy.linalg.norm", reductions.norm, may_be_integer=False),
    _arrays("argmax .argmax", reductions.argmax),
    _arrays("argmin .argmin", reductions.argmin),
    _arrays("cumsum .cumsum", reductions.running_total),
    _arrays("flatnonzero", indexing.nonzero_places),
    # Linear algebra
    _arrays("matmul operator.matmul", products.matmul, selections=True),
    _arrays("dot .dot", products.dot, selections=True),
    _arrays("inner", products.inner),
    _arrays("vdot", products.vdot),
    _arrays("outer", products.outer),
    _arrays("einsum", products.einsum),
    _arrays("trace .trace", products.trace),
    Operation("numpy.linalg.inv", products.inverse),
    Operation("numpy.linalg.solve", products.solve),
    # New arrays, and other types
    _moving("copy .copy", shapes.same, selections=True),
    _moving("array asarray .astype", shapes.converted, selections=True),
    _moving("builtins.float builtins.int float64 int64 .item", shapes.same, needs_shapes=True),
    _moving("zeros_like", shapes.zeros_like, selections=True),
    _moving("ones_like", shapes.ones_like, selections=True),
    _moving("full_like", shapes.full_like),
    _moving("full", shapes.full),
    _moving("stack", shapes.stack),
    _moving("concatenate", shapes.concatenate),
    _moving("vstack", shapes.vstack),
    _moving("column_stack", shapes.column_stack),
    _moving(".flatten", shapes.ravel),
    _moving("take .take", indexing.take_items, needs_shapes=True, reads_tables=True),
    # Views
    _moving("transpose .transpose", shapes.transpose),
    _moving("diag", shapes.diag),
    _moving("diagonal .diagonal", shapes.diagonal),
    _moving("expand_dims", shapes.expand_dims),
    _moving("squeeze .squeeze", shapes.squeeze, needs_shapes=True),
    _moving("reshape .reshape", shapes.reshape, needs_shapes=True, may_be_view=True),
    _moving("ravel .ravel", shapes.ravel, may_be_view=True),
    _moving(
        "operator.getitem", indexing.get_item, needs_shapes=True, selections=True, reads_tables=True
    ),
    # Writes
    _moving("operator.setitem", indexing.set_item, needs_shapes=True, selections=True),
    _moving("copyto", shapes.copy_to, selections=True),
    _moving(".fill", shapes.fill),
    _moving("fill_diagonal", shapes.fill_diagonal),
]
BY_NAME = {name: operation for operation in TABLE for name in operation.full_names}


def function_named(name: str) -> Any:
    """Returns the real function, or None if nothing has imported its module."""
    module, _, function = name.rpartition(".")
    if module == METHOD:  # Scalars have the same methods as arrays.
        return lambda a, *args, **named: getattr(a, function)(*args, **named)
    return getattr(sys.modules.get(module), function, None)


def name_of(function: Any) -> str:
    """Returns the name that the table knows a function by, or else one that is not in it."""
    for module in ("numpy", "numpy.linalg", "scipy.special"):
        if function_named(name := f"{module}.{function.__name__}") is function:
            return name
    return f"{getattr(function, '__module__', None) or 'the function '}.{function.__name__}"
