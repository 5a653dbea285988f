"""Any function or value is loaded and packed as a rule is, with no code for its kind."""

import pickle
import sys
from pathlib import Path

import pytest

from offpolicy import InputError
from offpolicy.inputs.entry import Entry
from offpolicy.usercode.files import gives_function, read_function
from offpolicy.usercode.packing import pack

SCHEDULES = """import neighbour
seen = []
def decay(step): return neighbour.RATE**step
def counting(step): seen.append(step); return len(seen)
def reading(step): return open("rate.txt").read()
"""


def schedule(name, rate=0.5):
    Path("neighbour.py").write_text(f"RATE = {rate}")
    Path("schedules.py").write_text(SCHEDULES)
    entry = Entry(f"schedules.py:{name}", "experiment")
    assert gives_function(entry)
    return read_function(entry)


def test_a_new_kind_of_function_goes_from_its_file_to_a_job():
    given = schedule("decay")
    assert given.reference == "schedules.py:decay"
    assert given.sources.keys() == {"schedules.py", "neighbour.py"}
    code = pack(given.function, "the schedule", must_be_pure=True)
    edited = pack(schedule("decay", 0.25).function, "the schedule", must_be_pure=True)
    assert edited.digest != code.digest
    Path("neighbour.py").unlink()
    assert "neighbour" not in sys.modules
    assert pickle.loads(pickle.dumps(code)).copy()(3) == 0.125


def test_state_is_refused_or_else_each_copy_has_its_own():
    counting = schedule("counting").function
    with pytest.raises(InputError, match="line 4: 'seen' keeps state"):
        pack(counting, "the schedule", must_be_pure=True)
    code = pack({"name": "counting", "function": counting}, "the schedule", must_be_pure=False)
    first, second = code.copy()["function"], code.copy()["function"]
    assert [first(0), first(1), second(0)] == [1, 2, 1]


def test_a_message_calls_the_function_what_its_caller_does():
    code = pack(schedule("reading").function, "the schedule", must_be_pure=True)
    assert "line 5: the schedule opens a file" in code.why_unsendable
