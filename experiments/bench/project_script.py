"""Time `project` on the example mixtures, with whichever jaxcop is on the path: FAMILY COUNT."""

import json
import sys
import time

import jaxcop as jc

family, count = sys.argv[1:]
(models,), _ = jc.Study.example("mixtures").expand(0, int(count))
times = []
for _ in range(2):
    began = time.perf_counter()
    kl = jc.project(models, family).winners()["kl"].tolist()
    times.append(time.perf_counter() - began)
first, second = times
print(json.dumps({"seconds": second, "compiling": first - second, "kl": kl}))
