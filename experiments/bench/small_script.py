"""Time one model and one small pair, with whichever jaxcop is on the path."""

import json
import statistics
import time
from functools import partial

import jaxcop as jc

CALLS = 20

model = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2))
calls = {
    "one model": partial(jc.project, model),
    "one pair of n = 1,000": partial(jc.fit, *model.sample(0, 1000)),
}
found = {}
for name, call in calls.items():
    times = []
    for _ in range(CALLS):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    found[name] = {"first": times[0], "later": statistics.median(times[1:])}
print(json.dumps(found))
