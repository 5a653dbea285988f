"""Models NumPy's linear algebra on tensors. Every product is a case of `einsum`.

As in `np.einsum`, a string of letters names a tensor's axes, with one letter for each.
"""

import re
from typing import Any

from offpolicy.common.blame import Untraceable
from offpolicy.tracer import formulas
from offpolicy.tracer.formulas import binary
from offpolicy.tracer.graph import ZERO, Node, apply
from offpolicy.tracer.paths import current_path
from offpolicy.tracer.reductions import total
from offpolicy.tracer.shapes import diagonal, ravel
from offpolicy.tracer.stops import diverges_if
from offpolicy.tracer.tensors import (
    Tensor,
    as_node,
    by_element,
    expanded,
    of_node,
    reduced,
    transposed,
)

# The subscripts of `a @ b`, by the numbers of axes of a and b.
_MATMUL = {(1, 1): "i,i->", (2, 1): "ij,j->i", (1, 2): "i,ij->j", (2, 2): "ij,jk->ik"}


def einsum(subscripts: str, *arrays: Tensor, optimize: Any = False) -> Tensor:
    """Models `np.einsum`. It multiplies from the left, and sums over a letter once it can."""
    match = re.fullmatch(r"([a-zA-Z,]*)(?:->([a-zA-Z]*))?", str(subscripts).replace(" ", ""))
    if not match:
        raise Untraceable("np.einsum compiles with letters alone, and no `...`.")
    inputs, output = match[1].split(","), match[2]
    if output is None:
        # NumPy's default is the letters that come once, in alphabetical order.
        output = "".join(sorted(x for x in match[1] if x != "," and match[1].count(x) == 1))
    lengths: dict[str, int] = {}
    for letters, tensor in zip(inputs, arrays, strict=True):
        for letter, length in zip(letters, tensor.shape, strict=True):
            if lengths.setdefault(letter, length) != length:
                raise Untraceable("the shapes in this product do not match.")

    result, letters = _without_repeats(arrays[0], inputs[0])
    for k in range(1, len(arrays)):
        other, others = _without_repeats(arrays[k], inputs[k])
        needed = output + "".join(inputs[k + 1 :])
        result, letters = _product(result, letters, other, others, needed)
    result = total(result, tuple(k for k, x in enumerate(letters) if x not in output))
    return _laid_out(result, "".join(x for x in letters if x in output), output)


def _without_repeats(tensor: Tensor, letters: str) -> tuple[Tensor, str]:
    """Returns a tensor and its letters. If those are "ii", it returns the diagonal and "i"."""
    if len(set(letters)) == len(letters):
        return tensor, letters
    return diagonal(tensor), letters[0]


def _laid_out(tensor: Tensor, letters: str, wanted: str) -> Tensor:
    """Orders the axes from `letters` to `wanted`. A letter that is new gets an axis of length 1."""
    tensor = transposed(tensor, [letters.index(x) for x in wanted if x in letters])
    return expanded(tensor, [k for k, x in enumerate(wanted) if x not in letters])


def _product(a: Tensor, of_a: str, b: Tensor, of_b: str, needed: str) -> tuple[Tensor, str]:
    """Multiplies two tensors, and sums over each letter that is not `needed`.

    `of_a` and `of_b` are their letters. It returns the result, and the result's letters.
    """
    letters = list(dict.fromkeys(of_a + of_b))
    wide = {of_a[k] for k in a.wide} | {of_b[k] for k in b.wide}
    kept = "".join(x for x in letters if x in needed)
    # A wide axis comes last, where a kernel can sum over it.
    summed = "".join(sorted((x for x in letters if x not in needed), key=wide.__contains__))
    are_matrices = len(a.wide) == len(b.wide) == a.ndim == b.ndim == 2
    if are_matrices and len(kept) == 2 and set(of_a) & set(of_b) == {summed}:  # It is A @ B.
        left = _laid_out(a, of_a, kept[0] + summed)
        right = _laid_out(b, of_b, summed + kept[1])
        return of_node(apply("matmul", left.nodes[0], right.nodes[0])), kept
    terms = by_element(
        binary("mul"), _laid_out(a, of_a, kept + summed), _laid_out(b, of_b, kept + summed)
    )
    for _ in summed:
        terms = reduced(terms, terms.ndim - 1, _sum_of_terms, "add")
    return terms, kept


def _sum_of_terms(node: Node) -> Node:
    """Sums along a node's last axis. The sum of a product becomes a dot product."""
    if node.op == "mul" and all(arg.rank for arg in node.args):
        return apply("dot", *sorted(node.args, key=lambda arg: -arg.rank))
    return apply("sum", node)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """Returns `a @ b`, for vectors, matrices, or two selections by one mask."""
    if a.mask is not None or b.mask is not None:
        return total(by_element(binary("mul"), a, b))
    if (a.ndim, b.ndim) not in _MATMUL:
        raise Untraceable("a product compiles for vectors and matrices.")
    return einsum(_MATMUL[a.ndim, b.ndim], a, b)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Returns `a @ b`, or `a * b` if either is a scalar."""
    return matmul(a, b) if a.ndim and b.ndim else by_element(binary("mul"), a, b)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Returns the sum of products over the last axes of both, which is `a @ b.T`."""
    return dot(a, transposed(b, (1, 0)) if a.ndim and b.ndim == 2 else b)


def vdot(a: Tensor, b: Tensor) -> Tensor:
    """Returns the dot product of two arrays as if they were flat."""
    if a.ndim == 2 and a.shape == b.shape:
        return einsum("ij,ij->", a, b)
    return matmul(ravel(a), ravel(b))


def outer(a: Tensor, b: Tensor) -> Tensor:
    return einsum("i,j->ij", ravel(a), ravel(b))


def trace(a: Tensor) -> Tensor:
    return total(diagonal(a))


def inverse(a: Tensor) -> Tensor:
    """Returns the inverse of a features × features matrix. A singular one counts as divergence."""
    if a.shape != (current_path().size,) * 2:
        raise Untraceable("an inverse compiles for a matrix with a row for each feature.")
    result = apply("inverse", as_node(a, 2))
    # NumPy raises an error for a singular matrix, and the kernel's inverse is not finite.
    diverges_if(formulas.equal(formulas.is_finite(result), ZERO))
    return of_node(result)


def solve(a: Tensor, b: Tensor) -> Tensor:
    """Returns the x for which a @ x = b."""
    return matmul(inverse(a), b)
