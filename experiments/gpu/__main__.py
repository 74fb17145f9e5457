"""Compile jaxcop's jobs for an A100 and a T4 without a GPU, and count what each card would do.

A job runs on the CPU with a GPU's kernels, which tells how often each function and loop runs.
XLA's GPU compiler then gives their schedules. It fails if a kernel does not compile, or if a count
is above its limit in jobs.py.
"""

import argparse
import os
import subprocess
import sys

import jax

import jaxcop as jc
from experiments.gpu import schedule
from experiments.gpu.cards import CARDS, Card
from experiments.gpu.compiling import absent_device, compile_all
from experiments.gpu.costs import WEIGHTS
from experiments.gpu.hlo import parse
from experiments.gpu.jobs import FULL, KINDS, LIMITS, QUICK, Job, Limit
from experiments.gpu.recording import Recording, record
from experiments.gpu.schedule import Tally


def assumptions() -> str:
    launch, wait = (
        " to ".join(f"{1e6 * seconds:g}" for seconds in both)
        for both in (schedule.LAUNCH_SECONDS, schedule.WAIT_SECONDS)
    )
    best, worst = schedule.SHARE_OF_PEAK
    weights = ", ".join(f"{names.split()[0]} {weight}" for weight, names in WEIGHTS.items())
    return (
        f"Times are estimates, not measurements: {launch} us a launch, {wait} us a wait, and for each\n"
        f"launch the longer of its arithmetic and its traffic, at {worst:.0%} to {best:.0%} of the card's peak.\n"
        "They leave out the host's own work and its transfers.\n"
        f"Operations are weighted: {weights}, and the like."
    )


def describe(work: Tally) -> str:
    best, worst = work.estimate()
    return (
        f"{work.launches:,.0f} launches, {work.waits:,.0f} waits, "
        f"{work.float64:.2e} float64 and {work.float32:.2e} float32 operations, "
        f"{work.bytes:.2e} bytes; estimate {1e3 * best:,.1f} to {1e3 * worst:,.1f} ms"
    )


def excesses(counts: Limit, limit: Limit) -> list[str]:
    return [
        f"{count:,.0f} {name}, above the limit of {most:,.0f}"
        for name, count, most in zip(Limit._fields, counts, limit, strict=True)
        if count > most
    ]


def report(job: Job, recording: Recording, card: Card, busiest: int) -> list[str]:
    """Compile for a card and print the counts. Returns those that are above their limits."""
    functions = recording.functions
    compiled = compile_all(functions, absent_device(card))
    print(f"  {card.name}: {len(functions)} functions, {compiled.cpu_seconds:.0f} CPU s to compile")
    if job.kind == "others":
        return []
    modules = [(own.site, parse(text)) for own, text in zip(functions, compiled.texts, strict=True)]
    sites = schedule.tally(modules, recording.loops, card)
    work = schedule.total(sites.values())
    print(f"    {describe(work)}")
    for name in sorted(sites, key=lambda name: -sum(sites[name].estimate()))[:busiest]:
        print(f"      {name}: {describe(sites[name])}")
    operations = work.float64 + work.float32
    counts = Limit(len(functions), work.launches, work.waits, operations, work.bytes)
    return excesses(counts, LIMITS.get((job, card.name), counts))


def run(job: Job, cards: list[str], busiest: int) -> None:
    """Measure a job, in a process that has computed nothing yet."""
    os.environ.update(JAXCOP_BLOCKS="gpu", JAXCOP_CACHE="off")
    jax.config.update("jax_platforms", "cpu")
    # Without the plugin, stop before the job and not after it.
    absent_device(CARDS[cards[0]])
    print(f"\n{job.kind} {job.size:,}, {job.families}, {job.precision}", flush=True)
    work = KINDS[job.kind](job.size, job.families)
    with jc.compute_on(precision=job.precision):
        recording = record(work)
    failures = [
        f"{job.kind} on the {name}: {excess}"
        for name in cards
        for excess in report(job, recording, CARDS[name], busiest)
    ]
    if failures:
        sys.exit("\n".join(failures))


def run_apart(job: Job, cards: list[str], busiest: int) -> int:
    """Measure a job in a new process, and return its exit code."""
    command = [sys.executable, "-u", "-m", "experiments.gpu", job.kind, str(job.size), job.families]
    options = ["--precision", job.precision, "--busiest", str(busiest), "--card", *cards]
    return subprocess.run([*command, *options, "--bare"]).returncode


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.gpu", description=__doc__)
    parser.add_argument("job", nargs="?", choices=KINDS, help="by default, all")
    parser.add_argument("count", nargs="?", type=int, help="of models or pairs")
    parser.add_argument("families", nargs="?", help="such as gumbel,bb1")
    parser.add_argument("--precision", choices=["float64", "float32"], default="float64")
    parser.add_argument("--card", nargs="+", choices=CARDS, default=list(CARDS))
    parser.add_argument("--busiest", type=int, default=0, metavar="N", help="list N loops")
    parser.add_argument("--quick", action="store_true", help="two small jobs, as in CI")
    parser.add_argument("--bare", action="store_true", help="do not print the assumptions")
    args = parser.parse_args()
    if args.quick and args.job:
        parser.error("--quick has jobs of its own")
    if not args.bare:
        print(assumptions(), flush=True)
    if args.job:
        usual = next(job for job in FULL if job.kind == args.job)
        size, families = args.count or usual.size, args.families or usual.families
        run(Job(args.job, size, families, args.precision), args.card, args.busiest)
        return
    plan = [(job, args.card) for job in FULL]
    if args.quick:
        plan = [(job, [card]) for job, card in QUICK]
        # LLVM's optimiser is slow, and runs only after the schedule is fixed.
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_optimization_level=0"
    codes = [
        run_apart(job._replace(precision=args.precision), cards, args.busiest)
        for job, cards in plan
    ]
    sys.exit(any(codes))


if __name__ == "__main__":
    main()
