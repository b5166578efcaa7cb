"""What worker processes import."""

import os
from concurrent.futures import Executor
from pathlib import Path


def die_once(marker, function, item):
    """End this worker's process, the first time only."""
    if not Path(marker).exists():
        Path(marker).write_text(str(os.getpid()))
        os._exit(1)
    return function(item)


class LosingAWorker(Executor):
    """An executor whose third task takes its worker down."""

    def __init__(self, executor, marker):
        self.executor, self.marker, self.count = executor, str(marker), 0

    def submit(self, function, item):
        self.count += 1
        if self.count == 3:
            return self.executor.submit(die_once, self.marker, function, item)
        return self.executor.submit(function, item)
