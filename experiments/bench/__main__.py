"""Every speed figure of docs/performance.md, each beside its baseline on the same cores."""

import argparse
import os
import subprocess
import sys

import jaxcop as jc
from experiments.bench.cases import CASES

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*", help=f"some of: {' '.join(CASES)}")
parser.add_argument("--quick", action="store_true")
parser.add_argument("--device")
parser.add_argument("--precision", default="float64")
args = parser.parse_args()
if unknown := set(args.cases) - set(CASES):
    parser.error(f"unknown cases: {unknown}")
# So that compile times are not those of loading.
os.environ["JAXCOP_CACHE"] = "off"
if len(args.cases) == 1:
    with jc.compute_on(args.device, args.precision):
        CASES[args.cases[0]](args.quick)
else:
    flags = [flag for flag in sys.argv[1:] if flag not in CASES]
    for name in args.cases or CASES:
        subprocess.run([sys.executable, "-m", "experiments.bench", name, *flags], check=True)
