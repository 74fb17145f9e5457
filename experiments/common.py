"""The options that every experiment takes."""

import argparse
from pathlib import Path

import jaxcop as jc


def options(doc, *extra):
    parser = argparse.ArgumentParser(description=doc)
    parser.add_argument("--quick", action="store_true", help="a small run")
    parser.add_argument(
        "--out", type=Path, default=Path("out"), help="folder for tables and figures"
    )
    for name, settings in extra:
        parser.add_argument(name, **settings)
    parsed = parser.parse_args()
    parsed.out.mkdir(parents=True, exist_ok=True)
    jc.enable_compile_cache()
    return parsed
