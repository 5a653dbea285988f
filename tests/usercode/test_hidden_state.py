"""State that cannot be seen, as a generator's, is never taken for a constant."""

from pathlib import Path

import numpy as np
import pytest

import offpolicy
from offpolicy.experiment.reading import read_experiment
from offpolicy.usercode.packing import pack

from support import run, table

pytestmark = [
    pytest.mark.filterwarnings("ignore::offpolicy.common.errors.InputWarning"),
    pytest.mark.usefixtures("no_statistics"),
]
HEAD = """import dataclasses, enum, functools, hashlib, itertools, logging, queue, re, struct, sys
import threading, types, typing, weakref
import numpy as np, offpolicy
def decay():
    for k in itertools.count():
        yield 0.5 ** (k // 400)
class Forgetful:
    n = 0
    def __getstate__(self): return {}
    def tick(self):
        self.n += 1
        return self.n
class Kind(enum.Enum):
    ONE = 1
class Pair(typing.NamedTuple):
    first: float = 1.0
@dataclasses.dataclass(slots=True)
class Settings:
    scale: float = 1.0
@np.errstate(all="ignore")
def quiet(): return 1
@functools.singledispatch
def dispatched(x): return x
"""
ON_SELF = """
@offpolicy.algorithm
class rule:
    def __init__(self):
        self.held = {made}
    def __call__(self, s, t, alpha):
        held = self.held
        s.w += alpha * {read} * t.rho * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x) * t.x
"""
AT_THE_TOP = """
held = {made}
def rule(s, t, alpha):
    s.w += alpha * t.x
    if t.step > 5000:
        s.w *= {read}
"""
IN_A_CLOSURE = """
def closed(held):
    def rule(s, t, alpha):
        s.w += alpha * ({read} if t.step > 5000 else 1) * t.x
    return rule
rule = closed({made})
"""
HIDDEN = [
    ("decay()", "next(held)"),
    ("itertools.cycle([1, 0.5])", "next(held)"),
    ("itertools.repeat(1, 9000)", "next(held)"),
    ("iter([1] * 9000)", "next(held)"),
    ("map(float, itertools.count())", "next(held)"),
    ("{'a': [decay()]}", "next(held['a'][0])"),
    ("types.SimpleNamespace(a=itertools.count())", "next(held.a)"),
    ("decay().__next__", "held()"),
    ("functools.partial(next, decay())", "held()"),
    ("queue.SimpleQueue()", "(held.put(1) or held.qsize())"),
    ("hashlib.sha256()", "(held.update(b'1') or held.digest()[0])"),
]
STATELESS = [
    "threading.Lock()",
    "threading.RLock()",
    "logging.getLogger('mine')",
    "sys.stderr",
    "re.compile('a')",
    "struct.Struct('d')",
    "types.MappingProxyType({'a': 1})",
    "{'a': 1}.keys()",
    "weakref.ref(Kind)",
    "(Kind.ONE, Pair(), Settings(), np.exp, np.linalg.norm, range(3))",
]


def study(form, made, read):
    Path("mine.py").write_text(HEAD + form.format(made=made, read=read))
    algorithms = {"m": {"algorithm": "mine.py:rule", "alpha": 0.01}}
    return {"task": "collision", "runs": 1, "steps": 1000, "algorithms": algorithms}


def program(*arguments):
    return read_experiment(study(*arguments)).labels["m"].program


@pytest.mark.parametrize(("made", "read"), [*HIDDEN, ("Forgetful()", "held.tick()")])
def test_on_self_it_runs_uncompiled(made, read):
    assert "'held' is kept in Python" in program(ON_SELF, made, read).obstacle


def test_a_schedule_on_self_gives_the_numbers_of_one_by_step():
    ours = table(run(study(ON_SELF, "decay()", "next(held)")), "summary")
    theirs = table(run(study(ON_SELF, "None", "0.5 ** (t.step // 400)")), "summary")
    np.testing.assert_allclose(ours["auc_mean"], theirs["auc_mean"], rtol=1e-9)


@pytest.mark.parametrize("form", [AT_THE_TOP, IN_A_CLOSURE], ids=["global", "closure"])
@pytest.mark.parametrize(("made", "read"), HIDDEN)
def test_outside_a_run_it_is_refused(made, read, form):
    with pytest.raises(offpolicy.InputError, match=r"mine\.py, line \d+: 'held' keeps state"):
        program(form, made, read)


@pytest.mark.parametrize("form", [ON_SELF, AT_THE_TOP], ids=["self", "global"])
@pytest.mark.parametrize("made", STATELESS)
def test_what_keeps_nothing_compiles(made, form):
    assert program(form, made, "(held is not None)").graphs


@pytest.mark.parametrize("form", [ON_SELF, AT_THE_TOP], ids=["self", "global"])
def test_a_library_s_decorator_is_no_state(form):
    assert program(form, "quiet, dispatched", "held[0]()").graphs


def test_an_environment_may_hold_an_iterator():
    class Environment:
        unwrapped = None

    env = Environment()
    env.starts = iter([1, 2])
    assert pack(lambda: env, "the rule", must_be_pure=True).pickled
