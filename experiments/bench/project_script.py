"""Time `project` on the example mixtures, in a process of its own: FAMILY COUNT."""

import json
import statistics
import sys
import time

import jaxcop as jc

LEAST_SECONDS = 10

family, count = sys.argv[1:]
(models,), _ = jc.Study.example("mixtures").expand(0, int(count))
times = []
# Short runs are repeated, so that one busy spell of the machine does not decide.
while sum(times[1:]) < LEAST_SECONDS:
    began = time.perf_counter()
    jc.project(models, family).winners()
    times.append(time.perf_counter() - began)
seconds = statistics.mean(times[1:])
print(json.dumps({"seconds": seconds, "compiling": times[0] - seconds}))
