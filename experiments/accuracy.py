"""On the paper's models: the nodes that each quadrature rule needs, and the error of float32."""

import numpy as np

import jaxcop as jc
from experiments.common import options
from experiments.paper_models import MODELS

args = options(__doc__)
models = [model for case, model in MODELS.items() if not args.quick or case[0] == "E"]
batches = {}
for case in MODELS:
    if case[0] in ("E" if args.quick else "AEFG"):
        batches.setdefault(case[0], []).append(MODELS[case])
copula = jc.Copula("bb1", [0.5, 1.5])
print(
    "Nodes for 1e-6 with BB1(0.5, 1.5) on the mixtures " + ", ".join(batches) + ": median and worst"
)
for rule in ("sinh", "legendre", "hermite"):
    sizes, needed = np.array([32, 64, 128, 256]), []
    for model in (model for batch in batches.values() for model in batch):
        truth = jc.kl_divergence(model, copula, nodes=2048)
        wrong = [
            abs(jc.kl_divergence(model, copula, rule=rule, nodes=int(n)) - truth) > 1e-6
            for n in sizes
        ]
        needed.append(2 * sizes[wrong].max(initial=16))
    print(f"  {rule}: {np.median(needed):.0f}, {'over 256' if max(needed) > 256 else max(needed)}")

double = jc.project(models)
with jc.compute_on(precision="float32"):
    single = jc.project(models)
both = double.to_frame().merge(single.to_frame(), on=["model", "family", "rotation"])
error = (both["kl_x"] - both["kl_y"]).abs()
print(
    f"float32, {len(both)} fits: KL error median {error.median():.1e}, 99% {error.quantile(0.99):.1e}, largest {error.max():.1e}"
)
print(
    f"  same verdict in {(both['verdict_x'] == both['verdict_y']).mean():.1%}; statuses {both['status_y'].value_counts().to_dict()}"
)
