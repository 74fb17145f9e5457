"""The paper's 35 models, with its printed figures and minima from a separate SciPy computation."""

import json
from pathlib import Path

import jaxcop as jc

CASES = json.loads(Path(__file__).with_name("kl_tables.json").read_text())
LAWS = {
    "normal": jc.Normal,
    "student": jc.StudentT,
    "skew_normal": jc.SkewNormal,
    "extreme_value": jc.ExtremeValue,
}


def build(spec):
    spec = dict(spec)
    if spec.pop("kind") == "mixture":
        return jc.Mixture(spec.pop("weights"), LAWS[spec.pop("component")](**spec))
    margin = dict(spec.pop("margin"))
    return jc.OrdinalRegression(LAWS[margin.pop("law")](**margin), **spec)


MODELS = {name: build(case["model"]) for name, case in CASES.items()}
