"""Code reads alike on every Python, whatever instructions it is made of there."""

import ast
import dis
import inspect

import pytest

import offpolicy
from offpolicy.tracer.tracing import first_giveaway
from offpolicy.usercode import bytecode
from offpolicy.usercode.dependencies import Dependencies
from offpolicy.usercode.purity import require_pure_code

LOADS = ("LOAD_FAST", "LOAD_GLOBAL", "LOAD_DEREF", "LOAD_NAME")
WRITES = {("STORE_ATTR", 1), ("STORE_SUBSCR", 1), ("DELETE_ATTR", 0), ("DELETE_SUBSCR", 0)}
# The interpreter makes these as it runs, and no compiled code has them.
INTERNAL = ("INSTRUMENTED_", "ENTER_EXECUTOR", "EXIT_INIT_CHECK", "INTERPRETER_EXIT", "RESERVED")


def function(body):
    exec(f"def rule(self, k, v):\n    {body}", names := {})
    return names["rule"]


def require_pure(body):
    """The body is that of a method of an object that outlives the run."""
    keeper = type("Keeper", (), {"__call__": function(body), "kept": [0], "__module__": "mine"})
    require_pure_code(Dependencies(keeper()))


def test_every_instruction_of_this_python_is_known():
    real = {name for name, code in dis.opmap.items() if code < 256}
    handled = {*bytecode._KNOWN, *bytecode._SKIPPED, *bytecode._RENAMED, *bytecode._FUSED}
    assert {name for name in real - handled if not name.startswith(INTERNAL)} == set()


def test_an_unknown_instruction_is_not_passed_over(monkeypatch):
    monkeypatch.setattr(bytecode, "_KNOWN", bytecode._KNOWN - {"UNARY_NEGATIVE"})
    with pytest.raises(offpolicy.InputError, match=r"line 2: .*UNARY_NEGATIVE"):
        require_pure("k = -v")


@pytest.mark.parametrize("module", [inspect, dis, ast], ids=lambda module: module.__name__)
def test_the_writes_that_are_found_are_those_of_the_syntax_tree(module):
    source, expected, found = inspect.getsource(module), set(), set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load):
            while isinstance(node, ast.Attribute | ast.Subscript | ast.Call):
                node = node.func if isinstance(node, ast.Call) else node.value
            expected.add((node.id, node.lineno))
    for block in bytecode.blocks(compile(source, "", "exec"), 1):
        for k, load in enumerate(block):
            takers = bytecode.takers(block[k + 1 :]) if load.opname in LOADS else ()
            if any((taker.opname, operand) in WRITES for taker, operand in takers):
                found.add((load.argval, load.positions.lineno))
    assert found == expected != set()


@pytest.mark.parametrize(
    "body",
    [
        "self.kept = v",
        "self[k] = v",
        "self.kept[:] = v",
        "self.kept[: len(k)] = v",
        "self.kept[k:v] += v",
        "self.kept[k if v else 0] = v",
        "self.kept[[j for j in k if j]] = v",
        "self.kept[max(k, v, key=abs)] = v",
        "k = v + 1; self.kept += k",
        "k, self.kept = v",
        "for self.kept in v: pass",
        "for j in v: self.kept.append(j)",
        "[self.kept.append(j) for j in v]",
        "(self.kept if k else v)[0] = 1",
        "del self.kept[0]",
        "(self\n.kept\n) = v",
    ],
)
def test_a_write_is_refused(body):
    with pytest.raises(offpolicy.InputError, match="keeps state"):
        require_pure(body)


@pytest.mark.parametrize(
    "body",
    [
        "v.kept = self",
        "v[self.kept] = k",
        "v[k] = self.kept",
        "v[k : self.kept] += self.kept[k]",
        "v[[self.kept[j] for j in k]] = 0",
        "k.part(self.kept)[0] = v",
        "k = self.kept + v; k[0] = 1",
    ],
)
def test_a_read_is_no_write(body):
    require_pure(body)


@pytest.mark.parametrize(
    "clause", ["except", "except KeyError", "except (KeyError, OSError) as e", "except* KeyError"]
)
def test_except_is_found(clause):
    rule = function(f"try: k = v[0]\n    {clause}: k = 0")
    assert first_giveaway([rule]).endswith("line 3: `except` cannot be compiled.")


def test_finally_is_no_except():
    assert not first_giveaway([function("try: k = v[0]\n    finally: k = 0")])
