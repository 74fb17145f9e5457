"""What 0.003 and 0.01 mean: the power of the adequacy test against minimum KL and n."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxcop as jc
from experiments.common import options
from experiments.rejections import rejections

FAMILIES = "gaussian,clayton,gumbel,frank,joe,plackett"
args = options(__doc__)
count, sizes = (4, [125, 500]) if args.quick else (60, [125, 250, 500, 1000, 2000, 4000])
(models,), _ = jc.Study.example("mixtures").expand()
winners = jc.project(models, FAMILIES).winners()
power = pd.DataFrame(index=pd.Index(sizes, name="n"))
for level in (0.003, 0.01, 0.03):
    # One sample from each of the models whose minimum KL is nearest to the level.
    near = winners.loc[np.log(winners["kl"] / level).abs().nsmallest(count).index]
    print(
        f"KL {level}: {count} models from {near['kl'].min():.4f} to {near['kl'].max():.4f}",
        flush=True,
    )
    for n in sizes:
        xs, ys = models[near.index.to_numpy()].sample(jax.random.key(n), n)
        by_winner = near.reset_index().groupby(["family", "rotation"]).indices
        power.loc[n, level] = np.concatenate(
            [
                rejections(xs[rows], ys[rows], f"{family}_{rotation}")
                for (family, rotation), rows in by_winner.items()
            ]
        ).mean()
print(power.round(2).to_string())

figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
for level, colour, marker in zip(power, ("#0072B2", "#E69F00", "#D55E00"), "o^s", strict=True):
    ax.plot(power[level], color=colour, marker=marker, label=f"minimum KL {level}")
ax.axhline(0.8, color="grey", linestyle="--", linewidth=0.8)
ax.set(xscale="log", xlabel="n", ylabel="share rejected at 5%", ylim=(0, 1.03))
ax.set_xticks(sizes, sizes)
ax.minorticks_off()
ax.legend(frameon=False, loc="lower right")
figure.savefig(args.out / "power.png", dpi=110)
