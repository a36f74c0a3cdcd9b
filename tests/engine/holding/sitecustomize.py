"""Loaded by each Python that a test starts with the `hold` fixture's environment.

A worker that has saved a checkpoint waits there until it is signalled or the hold's file is removed.
So a test catches it in the middle of a task, however fast or busy the machine is.
"""

import os
import sys
import time
from pathlib import Path

replace = os.replace


def replace_and_wait(source, target):
    replace(source, target)
    if str(target).endswith(".checkpoint"):
        signals = sys.modules["parspm.engine.signals"].SIGNALS
        while Path(os.environ["HOLD_WHILE_EXISTS"]).exists() and not signals.received:
            time.sleep(0.01)


os.replace = replace_and_wait
