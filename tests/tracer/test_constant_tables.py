"""Constant tables that a rule indexes by `t.state`, `t.action` or `t.step`, against NumPy."""

import textwrap
from pathlib import Path

import numpy as np
import pytest

import offpolicy
from offpolicy.cli.main import main
from offpolicy.engine.dense import runner
from offpolicy.engine.dense.lanes import LaneUse, Packing
from offpolicy.engine.llvm.native import register_width
from offpolicy.tracer.graph import ordered
from offpolicy.tracer.tracing import trace
from offpolicy.usercode.files import read_python_file

from support import compiled, error, experience, random_task, sweep_of, uncompiled

pytestmark = pytest.mark.usefixtures("no_statistics")

# Collision has 8 states and 2 actions.
HEAD = """import collections, contextlib, dataclasses, functools, types
import numpy as np, offpolicy
import neighbour
draw = np.random.default_rng(0).random
T, Q, ROWS, CUBE = draw(8), draw((8, 2)), draw((8, {size})), draw((8, {size}, {size}))
LONG, PAIRS, SCHEDULE = draw(5000), draw((5000, 5)), draw(400)
NEXT, EVEN, ODD = np.arange(8)[::-1], np.arange(8) % 2 == 0, np.array([np.nan, np.inf, -0.0, 1] * 2)
LIST, TUPLE, MIXED, WHOLE = T.tolist(), tuple(T), [1, 0.5] * 4, [3, 1, 2, 0] * 2
np.save("table.npy", T)
LOADED, NESTED, PLACE = np.load("table.npy"), {{"a": [T, LIST]}}, (3, 1)
SPACE, PAIR = types.SimpleNamespace(table=T), collections.namedtuple("Pair", "a b")(T, LIST)
@dataclasses.dataclass(frozen=True, slots=True)
class Settings:
    table: object
    OF_CLASS = draw(8)
SETTINGS, SMALL_INTEGERS = Settings(T), np.arange(8, dtype=np.int8)
def reader(table):
    return lambda k: table[k]
def with_defaults(k, table=draw(8), *, other=draw(8).tolist()):
    return table[k] * other[k]
closed, partial = reader(draw(8)), functools.partial(with_defaults, other=draw(8))
@offpolicy.algorithm(vectors="v")
def rule(s, t, alpha):
    delta = t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x
    g = t.rho * delta * t.x
"""
LINE = HEAD.count("\n") + 1
INDICES = [
    *("T[t.state]", "Q[t.state, t.action]", "Q[t.state][t.action]", "Q.T[t.action][t.state]"),
    *("T[t.past(3).state]", "T[t.again().action]", "T[t.state - 1]", "Q[-2, t.action - 2]"),
    *("SCHEDULE[t.step]", "SCHEDULE[t.step * 10 // t.steps]", "SCHEDULE[min(t.step, 9)]"),
    *("LONG[t.state * 700]", "PAIRS[t.step * 30, t.action + 3]", "PAIRS[t.state].max()"),
    *("np.take(T, t.state)", "Q.take(t.step % 16)", "Q.take(t.state, axis=0)[1]"),
    *("T[NEXT[t.state]]", "(EVEN[t.state] + EVEN[t.past(1).state] * 2)", "(1 - T)[t.state]"),
    *("np.tanh(ROWS[t.state] @ s.w)", "ROWS[t.state]", "ROWS.T[:, t.state]", "ROWS[t.state, 1]"),
    *("np.tanh(CUBE[t.state] @ s.w)", "np.trace(CUBE[t.state]) / 9", "Q[2:5, t.action].sum()"),
    *("LONG[np.argmax(s.w + ROWS[0])]", "ROWS[int(s.w @ t.x > 0.01)]", "Q[PLACE]"),
    *("T.take([int(t.state), 2]).sum()", "np.isnan(0 * ODD[t.state])"),
    *("np.tanh(1 / np.fmin(ODD[t.state], 2))", "(T[t.state + 4] if t.state < 4 else 0.5)"),
    *("(t.state in (2, 3))", "(t.action == 1)", "s.w[t.state % 5]", "t.step / t.steps"),
]
HOLDERS = [
    *("LIST[t.state]", "TUPLE[t.state - 8]", "MIXED[t.state]", "T[WHOLE[t.state]]", "sum(LIST)"),
    *("LIST[t.step > 9]", "LOADED[t.state]", "NESTED['a'][0][t.state]", "NESTED['a'][1][t.state]"),
    *("SPACE.table[t.state]", "PAIR.a[t.state]", "PAIR.b[t.state]", "SETTINGS.table[t.state]"),
    *("Settings.OF_CLASS[t.state]", "closed(t.state)", "with_defaults(t.state)"),
    *("partial(t.state)", "neighbour.TABLE[t.state]", "neighbour.read(t.state)"),
    *("np.array([0.2, 0.7])[t.action]", "np.linspace(0, 1, 5000)[t.step]", "(LIST * T)[t.state]"),
]


def rule_with(body, size=6):
    Path("neighbour.py").write_text(
        "import numpy as np\nTABLE = np.arange(8) / 8\ndef read(k): return TABLE[k] ** 2"
    )
    lines = textwrap.indent(f"{body}\ns.w += alpha * g\n", "    ")
    Path("mine.py").write_text(HEAD.format(size=size) + lines)
    return read_python_file(Path("mine.py")).names["rule"]


def sum_of(terms):
    """Returns a body in which each term has its own weight."""
    weighted = (f"{1 + k / 9} * {term}" for k, term in enumerate(terms))
    return f"g = g * ({' + '.join(weighted)}) / {len(terms)}"


def program_of(rule, size=6):
    return trace(rule, [{"alpha": (0.01,)}], size)


def assert_agrees(rule, size=6):
    data = experience({"name": "collision", "features": size}, 150)
    expected = uncompiled(rule, data)
    assert np.isfinite(expected).all()
    assert np.ptp(expected) > 1e-4
    np.testing.assert_allclose(compiled(rule, data).ravel(), expected, rtol=1e-11)


@pytest.mark.parametrize("size", [6, 19])
@pytest.mark.parametrize("lanes", ["instances", "runs", "one"])
def test_every_kind_of_index_in_every_kind_of_lane(lanes, size, monkeypatch):
    width = 1 if lanes == "one" else register_width()
    use = LaneUse(width, lanes == "runs", frozenset(["alpha"]))
    monkeypatch.setattr(runner, "pack", lambda *_: Packing(use, [np.arange(2)], 1, 1))
    rule, alphas = rule_with(sum_of(INDICES), size), [2**-9, 2**-6]
    data = experience(random_task(np.random.default_rng(0), 8, size), 100)
    batch = next(data.batches(range(3)))
    found = sweep_of(rule, data, alpha=alphas).sums_by_run(batch)
    for number, instance in ((0, 0), (2, 1)):
        expected = uncompiled(rule, data, number, alpha=alphas[instance])
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(found[number, 0, :, instance], expected, rtol=1e-11)


def test_a_table_may_be_kept_anywhere():
    assert_agrees(rule_with(sum_of(HOLDERS)))


def test_the_state_may_be_indexed_by_the_state():
    body = "s.v[t.state] += 1\nif t.state == 3: s.w[t.state] *= 0.9\ng = 9 * g / s.v[t.state]"
    assert_agrees(rule_with(body, 8), 8)


@pytest.mark.parametrize("seed", range(8))
def test_random_indices_into_random_tables(seed):
    generator, size = np.random.default_rng(seed), (4, 17)[seed % 2]
    tables, terms = {}, []
    for k in range(8):
        shape = generator.choice([1, 2, 3, size, 300], generator.integers(1, 4))
        shape[1:] = np.minimum(shape[1:], size)
        kind = generator.choice([float, int, bool])
        tables[f"T{k}"] = np.asarray(generator.normal(0, 3, shape).round(1), kind, order="F")
        index = []
        for n in shape:
            count = generator.choice(["t.state", "t.step * 7", "t.past(2).state + t.action"])
            others = [str(generator.integers(-n, n)), ":", "::-1"] if n <= size and index else []
            index.append(generator.choice([f"({count}) % {2 * n} - {n}", *others]))
        read = f"T{k}[{', '.join(index)}]"
        terms.append(f"np.sin(np.sum({read} * np.arange(1, 1 + np.shape({read} * [1])[-1])))")
        terms[-1] = terms[-1].replace("[1]", "np.ones(1)")
    source = f"def rule(s, t, alpha): s.w += alpha * t.x * ({' + '.join(terms)})"
    exec(source, names := tables | {"np": np})
    assert_agrees(offpolicy.algorithm(names["rule"]), size)


def test_the_graph_does_not_grow_with_the_table():
    def nodes(states):
        table = np.random.default_rng(0).random((5, states))

        def rule(s, t, alpha):
            s.w += alpha * table[t.action][t.state] * table[0, t.state - 1] * t.x

        return len(ordered(program_of(offpolicy.algorithm(rule)).graphs[()].updates.values()))

    assert nodes(10) == nodes(5000)


@pytest.mark.parametrize("holder", [np.array, list])
def test_an_edit_to_one_entry_changes_the_digest(holder):
    def digest(last):
        table = holder([0.5] * 4999 + [last])

        def rule(s, t, alpha):
            s.w += alpha * table[t.state] * t.x

        program = program_of(offpolicy.algorithm(rule))
        assert not program.obstacle
        assert type(table) is type(holder([1])), "the user's own table is left alone"
        return program.digest

    assert digest(0.5) == digest(0.5) != digest(np.nextafter(0.5, 1))


@pytest.mark.parametrize(
    ("body", "cure"),
    [
        ("g = g * [0.2, 0.7][t.action]", "np.array"),
        ("g = g * {0: 0.2, 1: 0.7}[t.action]", "np.array"),
        ("g = g * SMALL_INTEGERS[t.state]", "int8 cannot be compiled. Use float64, int64 or bool"),
        ("g = g * (NEXT << 56)[t.state]", "Use floats"),
        ("with contextlib.suppress(IndexError): g = g * T[t.step]", "could be caught"),
        ("row = ROWS[t.state]; row += g", "write"),
    ],
)
def test_what_does_not_compile_says_why(body, cure):
    obstacle = program_of(rule_with(body)).obstacle
    assert f"line {LINE}" in obstacle
    assert cure in obstacle


@pytest.mark.parametrize(
    "body",
    [
        "g = g * T[t.state + 1]",
        "g = g * SCHEDULE[t.step]",
        "g = g * LIST[t.state - 9 * (t.step > 350)]",
        "if t.step > 350 and delta > 0: g = g * ROWS[t.state * 10**9]",
        "g = g * Q[0, t.action + t.step // 350]",
        "s.v[t.state * (t.step // 350)] += 1",
    ],
)
def test_an_index_out_of_range_is_an_error_compiled_or_not(body):
    rule, data = rule_with(body), experience("collision", 600)
    for way in (compiled, uncompiled):
        with pytest.raises(offpolicy.InputError, match=f"mine.py, line {LINE}: IndexError"):
            way(rule, data)


def test_an_index_that_divergence_puts_out_of_range_is_divergence():
    rule = rule_with("s.w *= 1e40\ng = g * T[int(abs(s.w).max() > 1e90) * 99] + 1")
    assert np.isinf(compiled(rule, experience("collision"))[0, -1]).all()


INTEREST, LAMBDA = np.array([1, 0, 0, 2, 0.5, 1, 0, 3]), np.linspace(0.9, 0.1, 8)


def emphatic_td(interest, lambdas):
    @offpolicy.algorithm(vectors="z", scalars="F")
    def rule(s, t, alpha):
        i, lambda_ = interest[t.state], lambdas[t.state]
        s.F = t.rho_prev * t.gamma * s.F + i
        s.z = t.rho * (t.gamma * lambda_ * s.z + (lambda_ * i + (1 - lambda_) * s.F) * t.x)
        s.w += alpha * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * s.z

    return rule


def test_emphatic_td_with_interest_is_that_of_sutton_mahmood_and_white():
    data, alpha = experience("collision", 400), 2**-7
    model, features = data.model, data.sampler.features(0)
    (target,) = model.targets
    phi = np.vstack([features, np.zeros(6)])
    theta, e, history = np.zeros(6), np.zeros(6), []
    followon = rho_before = gamma = 0
    for k in data.sampler.run(0).outcomes:  # Equations 17 to 20 of their paper of 2016.
        history.append(theta)
        now, ahead, rho = model.state[k], model.next_state[k], model.rho(target)[k]
        followon = rho_before * gamma * followon + INTEREST[now]
        emphasis = LAMBDA[now] * INTEREST[now] + (1 - LAMBDA[now]) * followon
        e = rho * (gamma * LAMBDA[now] * e + emphasis * phi[now])
        gamma, rho_before = target.discount[k], rho
        theta = theta + alpha * (target.reward[k] + theta @ (gamma * phi[ahead] - phi[now])) * e
    expected = error("ve", model, features, np.array([history]))
    assert np.ptp(expected) > 0.1
    found = compiled(emphatic_td(INTEREST, LAMBDA), data, alpha=alpha)
    np.testing.assert_allclose(found.ravel(), expected, rtol=1e-11)


def test_one_lambda_in_every_state_is_td_lambda():
    lambdas = [0.7] * 8

    @offpolicy.algorithm(vectors="z")
    def rule(s, t, alpha):
        s.z = t.rho * (t.gamma * lambdas[t.state] * s.z + t.x)
        s.w += alpha * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * s.z

    data = experience("collision")
    np.testing.assert_allclose(compiled(rule, data), compiled("td", data, lambda_=0.7), rtol=1e-12)


SHORT_RULE = """import numpy as np
TABLE = np.ones({shape})
def rule(s, t, alpha):
    s.w += alpha * {factor} * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * t.x
"""


@pytest.mark.parametrize(
    ("shape", "factor", "told"),
    [
        (8, "TABLE[t.state]", ["yes (differs", "do not fit: rooms\n", "on-policy: not known"]),
        (3, "TABLE[t.state]", ["yes (differs", "tried on: two_state\n"]),
        (500, "TABLE[t.step]", ["yes (differs", "collision past step 300\n", "on-policy: yes"]),
        ((9, 7), "TABLE[t.state]", ["uncompiled: not known", "no task", "line 4: ValueError"]),
    ],
)
def test_check_skips_the_tasks_that_a_table_does_not_fit(shape, factor, told, capsys):
    Path("mine.py").write_text(SHORT_RULE.format(shape=shape, factor=factor))
    assert main(["check", "mine.py"]) == 0
    printed = capsys.readouterr().out
    assert all(words in printed for words in told), printed


@pytest.mark.parametrize("factor", ["TABLE[3]", "TABLE[t.state / 2]"])
def test_check_fails_a_rule_whose_index_is_wrong_on_any_task(factor):
    Path("mine.py").write_text(SHORT_RULE.format(shape=3, factor=factor))
    assert main(["check", "mine.py"]) != 0
