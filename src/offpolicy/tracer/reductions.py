"""Models NumPy's functions that run along axes, such as `sum` and `argmax`, on tensors.

`axis` and `keepdims` mean what they do in NumPy. A *selection* is `a[mask]`.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from offpolicy.common.blame import Untraceable
from offpolicy.tracer import formulas
from offpolicy.tracer.formulas import binary, unary
from offpolicy.tracer.graph import ZERO, Node, apply, const
from offpolicy.tracer.stops import gives_up_if
from offpolicy.tracer.tensors import (
    Tensor,
    by_element,
    expanded,
    of_node,
    positions,
    reduced,
    stack,
    take,
)

Axes = int | tuple[int, ...] | None


def _axes(a: Tensor, axis: Axes) -> list[int]:
    """Lists the axes that `axis` stands for, counted from 0."""
    return sorted(range(a.ndim) if axis is None else normalize_axis_tuple(axis, a.ndim))


def _over(
    a: Tensor,
    axis: Axes,
    keepdims: bool,
    of_wide: Callable[[Node], Node] | None,
    combine: str,
    neutral: float,
) -> Tensor:
    """Reduces along some axes. `of_wide` and `combine` are as in `tensors.reduced`.

    `neutral` stands for the elements that a selection leaves out.
    """
    if a.mask is not None:
        if axis is not None or keepdims:
            raise Untraceable("a selection compiles without `axis` and `keepdims`.")
        a = by_element(formulas.where, a.mask, a.unmasked, of_node(const(neutral)))
    axes = _axes(a, axis)
    for k in reversed(axes):
        a = reduced(a, k, of_wide, combine)
    return expanded(a, axes) if keepdims else a


def total(a: Tensor, axis: Axes = None, *, keepdims: bool = False) -> Tensor:
    """Models `np.sum`."""
    return _over(a, axis, keepdims, unary("sum"), "add", 0)


def product(a: Tensor, axis: Axes = None, *, keepdims: bool = False) -> Tensor:
    """Models `np.prod`."""
    return _over(a, axis, keepdims, None, "mul", 1)


def largest(a: Tensor, axis: Axes = None, *, keepdims: bool = False) -> Tensor:
    """Models `np.max`. If a selection turns out to be empty, the rule has to run uncompiled."""
    if a.mask is not None:
        is_empty = formulas.logical_not(any_true(a.mask).nodes[0])
        gives_up_if(is_empty, "a selection is empty, and has no largest or smallest element.")
    return _over(a, axis, keepdims, unary("amax"), "max", -np.inf)


def smallest(a: Tensor, axis: Axes = None, *, keepdims: bool = False) -> Tensor:
    """Models `np.min`, as −max(−a)."""
    return largest(a.map(unary("neg")), axis, keepdims=keepdims).map(unary("neg"))


def any_true(a: Tensor, axis: Axes = None, *, keepdims: bool = False) -> Tensor:
    return _over(a.map(formulas.truth), axis, keepdims, unary("amax"), "max", 0)


def all_true(a: Tensor, axis: Axes = None, *, keepdims: bool = False) -> Tensor:
    return any_true(a.map(formulas.logical_not), axis, keepdims=keepdims).map(formulas.logical_not)


def all_close(
    a: Tensor, b: Tensor, rtol: Tensor | None = None, atol: Tensor | None = None
) -> Tensor:
    """Models `np.allclose`."""
    rtol, atol = rtol or of_node(const(1e-5)), atol or of_node(const(1e-8))
    return all_true(by_element(formulas.is_close, a, b, rtol, atol))


def count_nonzero(a: Tensor, axis: Axes = None, *, keepdims: bool = False) -> Tensor:
    return total(a.map(formulas.truth), axis, keepdims=keepdims)


def running_total(a: Tensor) -> Tensor:
    """Models `np.cumsum` of a vector."""
    if a.ndim != 1:
        raise Untraceable("np.cumsum compiles for a vector.")
    elements = (take(a, 0, k) for k in range(a.shape[0]))
    return stack(list(accumulate(elements, partial(by_element, binary("add")))), 0)


def _count(a: Tensor, axis: Axes) -> Tensor:
    """Returns how many elements a reduction along `axis` takes in."""
    if a.mask is not None:
        return total(a.mask)
    return of_node(const(math.prod(a.shape[k] for k in _axes(a, axis))))


def mean(a: Tensor, axis: Axes = None, *, keepdims: bool = False) -> Tensor:
    return by_element(binary("div"), total(a, axis, keepdims=keepdims), _count(a, axis))


def variance(a: Tensor, axis: Axes = None, *, ddof: int = 0, keepdims: bool = False) -> Tensor:
    """Models `np.var`: Σ(a − mean)² / (n − ddof)."""
    gaps = by_element(formulas.subtract, a, mean(a, axis, keepdims=axis is not None))
    divisor = _count(a, axis).map(lambda n: apply("max", formulas.subtract(n, const(ddof)), ZERO))
    return by_element(binary("div"), total(gaps.map(_square), axis, keepdims=keepdims), divisor)


def deviation(a: Tensor, axis: Axes = None, *, ddof: int = 0, keepdims: bool = False) -> Tensor:
    """Models `np.std`."""
    return variance(a, axis, ddof=ddof, keepdims=keepdims).map(unary("sqrt"))


def _square(a: Node) -> Node:
    return apply("mul", a, a)


def norm(a: Tensor, ord: Any = None, axis: Axes = None, keepdims: bool = False) -> Tensor:
    """Models `np.linalg.norm`: a vector's 1-, 2- or ∞-norm, or a matrix's Frobenius norm."""
    is_of_vectors = len(_axes(a, axis)) == 1
    if ord in (None, "fro") or (ord == 2 and is_of_vectors):
        return total(a.map(_square), axis, keepdims=keepdims).map(unary("sqrt"))
    if ord in (1, np.inf) and is_of_vectors:
        over = total if ord == 1 else largest
        return over(a.map(unary("abs")), axis, keepdims=keepdims)
    raise Untraceable("this norm cannot be compiled. Use a vector, and ord 1, 2 or np.inf.")


def argmax(a: Tensor, axis: int | None = None, *, keepdims: bool = False) -> Tensor:
    """Returns the first place of the largest element, or of a NaN."""
    if len(axes := _axes(a, axis)) != 1:
        raise Untraceable("argmax and argmin compile along one axis.")

    def candidate(element: Node, top: Node, place: Node) -> Node:
        is_top = formulas.logical_or(formulas.equal(element, top), formulas.is_nan(element))
        return formulas.where(is_top, place, const(a.shape[axes[0]] - 1))

    places = by_element(candidate, a, largest(a, axis, keepdims=True), positions(a, axes[0]))
    return smallest(places, axis, keepdims=keepdims)


def argmin(a: Tensor, axis: int | None = None, *, keepdims: bool = False) -> Tensor:
    return argmax(a.map(unary("neg")), axis, keepdims=keepdims)
