"""The parts of the engine that a plan uses load no LLVM, which is slow to import."""

import sys

from support import ROOT, command

DATA = [f"data.{file.stem}" for file in (ROOT / "src/offpolicy/engine/data").glob("[a-z]*.py")]
PLANNED_WITH = [*DATA, "dense.lanes", "sparse.splitting", "playback", "uncompiled"]


def test_the_modules_that_a_plan_uses_load_no_llvm():
    imports = ", ".join(f"offpolicy.engine.{name}" for name in PLANNED_WITH)
    script = f"import sys, {imports}; print('llvmlite' in sys.modules)"
    assert command("-c", script, program=[sys.executable]).stdout.strip() == "False"
