"""What the benchmark's sections share."""

import contextlib
import subprocess
import sys
import time

import numpy as np

# Source that samples the memory of its own process into `sizes`.
WATCH_MEMORY = """
import psutil, threading, time
process = psutil.Process()
sizes = [process.memory_info().rss]
def watch():
    while True:
        sizes.append(process.memory_info().rss)
        time.sleep(0.01)
threading.Thread(target=watch, daemon=True).start()
"""


def best_of(repeats, work):
    """The shortest of several timings after one warm-up, and the last result."""
    result, seconds = work(), []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def row(work, tool, seconds, error=np.nan, **more):
    return {"work": work, "tool": tool, "seconds": seconds, "error": error, **more}


def relative_error(values, reference):
    return float(np.max(np.abs(np.asarray(values) / reference - 1)))


def in_fresh_process(source):
    """What a new Python process prints."""
    done = subprocess.run(
        [sys.executable, "-c", source], capture_output=True, text=True, check=True
    )
    return done.stdout


@contextlib.contextmanager
def without_heyoka():
    present = sys.modules.get("heyoka")
    sys.modules["heyoka"] = None
    try:
        yield
    finally:
        del sys.modules["heyoka"]
        if present is not None:
            sys.modules["heyoka"] = present
