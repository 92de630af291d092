"""What the benchmarks share: a clock, R, and the peak memory of a separate process."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager


def best(function, repeats=5):
    """The shortest of several runs, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def in_r(code):
    """The value of R code, in which ``best(expression, repeats)`` times as above."""
    prelude = """
    suppressMessages({library(rpact); library(mvtnorm); library(lme4)})
    best <- function(expression, repeats) {
      call <- substitute(expression); scope <- parent.frame()
      min(replicate(repeats, {
        start <- Sys.time()
        suppressMessages(suppressWarnings(eval(call, scope)))
        as.numeric(Sys.time() - start, units = "secs")
      }))
    }"""
    script = f"{prelude}\ncat(jsonlite::toJSON({{{code}}}, auto_unbox = TRUE, digits = NA))"
    return json.loads(subprocess.check_output(["Rscript", "-"], input=script.encode()))


def in_process(setup, timed):
    """Seconds for ``timed``, and the peak memory in MB, in a Python of its own."""
    code = (
        f"import time, seqmixed\n{setup}\nstart = time.perf_counter()\n{timed}\n"
        "peak = next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1]\n"
        "print(time.perf_counter() - start, int(peak) / 1024)"
    )
    return tuple(map(float, subprocess.check_output([sys.executable, "-c", code]).split()[-2:]))


@contextmanager
def one_core():
    """Child processes, R among them, inherit the restriction."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def versus(task, seconds, peer, peer_seconds):
    ratio = f"{peer_seconds / seconds:.3g}"
    return {
        "task": task,
        "seconds": seconds,
        "peer": peer,
        "peer seconds": peer_seconds,
        "ratio": ratio,
    }
