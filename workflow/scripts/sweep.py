"""Does one job of the run that started it: step.py STEP NUMBER."""

import gc
import os
import sys
from pathlib import Path

gc.disable()  # Imports make many objects and no garbage.

from offpolicy.launch.schedule import WORKSPACE_VARIABLE  # noqa: E402
from offpolicy.pipeline.worker import Worker  # noqa: E402

gc.freeze()
gc.enable()

step, number = sys.argv[1:]
worker = Worker(Path(os.environ[WORKSPACE_VARIABLE]))
worker.do(step, int(number), lambda shard: print("finished", shard.path, flush=True))
