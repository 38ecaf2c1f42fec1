"""A million runs streamed to disk, and the most memory that the process holds meanwhile."""

import tempfile

from timing import WATCH_MEMORY, in_fresh_process, row

SOURCE = """
runs = pb.sample(1_000_000, x1=(1, 10), x2=(1, 10), x3=(1, 10))
began = time.perf_counter()
ens = pb.ensemble(pb.catalog.switching, 200, runs, params={"n": 5}, points=201, out=out)
assert (ens.final().status == "ok").sum() == 1_000_000
print(time.perf_counter() - began, max(sizes) / 1e6)
"""


def run():
    with tempfile.TemporaryDirectory() as out:
        printed = in_fresh_process(f"import pybridge as pb\nout = {out!r}\n{WATCH_MEMORY}{SOURCE}")
    seconds, peak = map(float, printed.split())
    return [row("switching, 1,000,000 runs to a folder", "pybridge", seconds, peak_mb=peak)]
