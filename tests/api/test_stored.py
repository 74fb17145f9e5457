"""A damaged file is refused on loading, with the field named."""

import copy
import json
import random
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxcop as jc

RELEASED = Path(__file__).parents[1] / "released" / "7b1d8e9"
GUMBEL = jc.Copula("gumbel", 2.5, 90)
FILES = {
    "copula": (jc.Copula, GUMBEL.to_json()),
    "bicop": (jc.Copula, GUMBEL.to_vinecopulib_json()),
    "spline": (jc.SplineCopula, (RELEASED / "spline.json").read_text()),
    "fit": (jc.FitResult, (RELEASED / "fit.json").read_text()),
    "vine": (jc.Vine, (RELEASED / "vine.json").read_text()),
}
DELETE = object()


def fields_of(name, newest=True):
    kind, text = FILES[name]
    return json.loads(kind.from_json(text).to_json() if newest and name != "bicop" else text)


def load_edited(name, fields, path, value):
    fields = copy.deepcopy(fields)
    parent = fields
    for step in path[:-1]:
        parent = parent[step]
    if value is DELETE:
        del parent[path[-1]]
    else:
        parent[path[-1]] = value(parent[path[-1]]) if callable(value) else value
    return FILES[name][0].from_json(json.dumps(fields))


def edits_of(node, path=()):
    """Each way to spoil one field. Of a list, the first and the last entry stand for all."""
    values = [DELETE, None, "x", "", 7, True, [], {}, float("nan"), -1, 10**6, 10**400, [node]]
    if isinstance(node, list):
        values += [node[:-1], node[::-1], node + node[-1:]]
    if path:
        yield from ((path, value) for value in values)
    if isinstance(node, dict):
        for key, own in node.items():
            yield from edits_of(own, (*path, key))
    elif isinstance(node, list) and node:
        for i in sorted({0, len(node) - 1}):
            yield from edits_of(node[i], (*path, i))


@pytest.mark.parametrize("newest", [False, True])
@pytest.mark.parametrize("name", FILES)
def test_an_edit_is_refused_by_name_or_gives_a_valid_file(name, newest):
    fields = fields_of(name, newest)
    edits = list(edits_of(fields))
    for path, value in random.Random(0).sample(edits, min(len(edits), 300)):
        try:
            text = load_edited(name, fields, path, value).to_json()
        except ValueError as error:
            assert re.match(r"text is not the JSON of a [a-z ]+: [\w.\[\]]+: \w", str(error)), path
        else:
            assert FILES[name][0].from_json(text).to_json() == text, path


@pytest.mark.parametrize(
    ("name", "path", "value", "blamed"),
    [
        ("copula", ["params"], [0.5], "params: "),
        ("copula", ["params"], ["2.5"], "params: "),
        ("copula", ["rotation"], 45, "rotation: "),
        ("copula", ["format_version"], 2, "format_version: format 2 needs a newer jaxcop"),
        ("bicop", ["par", "data"], [], "par.data: "),
        ("bicop", ["fam"], "TLL", "fam: "),
        ("spline", ["copulas", 0, "shares"], DELETE, "copulas[0].shares: "),
        ("spline", ["copulas", 0, "logits"], lambda own: own[::-1], "copulas[0].logits: "),
        ("fit", ["margins", 0, "intervals"], [], "margins[0].intervals: "),
        ("fit", ["margins", 1, "intervals"], [], "margins[1].intervals: "),
        ("fit", ["margins", 1, "intervals"], [5], "margins[1].intervals: "),
        ("fit", ["margins", 1, "intervals"], [500], "margins[1].intervals: "),
        ("fit", ["margins", 0, "values"], [1, 2, 4], "margins[0].values: "),
        ("fit", ["margins", 0, "rows"], lambda own: own[::-1], "spline.copulas[0].shares: "),
        ("fit", ["margins", 1, "decimal"], DELETE, "margins[1].decimal: "),
        ("fit", ["margins", 0, "merged"], [["top", "absent"]], "margins[0].merged: "),
        ("fit", ["margins", 1, "rows", 3], 2, "margins[1].rows: "),
        ("fit", ["candidates", "params", 2], [0.5], "candidates.params[2]: "),
        ("fit", ["candidates", "loglik", 1], -1, "candidates.bic: "),
        ("fit", ["criterion"], "bic", "candidates.bic: "),
        ("fit", ["spline"], None, "spline: "),
        ("vine", ["n"], 119, "variables[0].rows: "),
        ("vine", ["variables", 2, "name"], "pay", "variables[0].name: "),
        ("vine", ["variables", 2, "time_unit"], "float64", "variables[2].time_unit: "),
        ("vine", ["edges", 1, "second"], "height", "edges[1].second: "),
        ("vine", ["edges", 1, "second"], "pay", "edges: "),
        ("vine", ["edges", 0, "params"], [1.5], "edges[0].params: "),
        ("vine", ["edges"], lambda own: own[::-1], "edges: "),
        ("vine", ["response"], "grade", "edges: "),
    ],
)
def test_fields_are_checked_against_each_other(name, path, value, blamed):
    with pytest.raises(ValueError, match=re.escape(f": {blamed}")):
        load_edited(name, fields_of(name), path, value)


def test_format_1_keeps_its_missing_codes_and_its_chains_of_merges():
    vine = load_edited("vine", fields_of("vine", newest=False), ["variables", 2, "missing"], [-99])
    assert json.loads(vine.to_json())["variables"][2]["missing"] == [-99]
    chain = [["top", "Very High"], ["very high", "HIGH"]]
    fit = load_edited("fit", fields_of("fit", newest=False), ["margins", 0, "merged"], chain)
    merged = json.loads(fit.to_json())["margins"][0]["merged"]
    assert dict(merged) == {"top": "high", "very high": "high"}


def test_a_file_may_be_saved_by_an_editor_or_written_by_hand():
    edited = "\ufeff" + json.dumps(json.loads(GUMBEL.to_json()), indent=2).replace("\n", "\r\n")
    by_hand = '{"family": "Gumbel", "rotation": 90.0, "params": 2.5, "comment": "mine"}'
    for text in (edited, edited.encode(), by_hand):
        assert jc.Copula.from_json(text).to_json() == GUMBEL.to_json()
    with pytest.raises(ValueError, match="content of the file"):
        jc.Vine.from_json(RELEASED / "vine.json")


def test_pydantic_is_imported_only_for_json():
    code = "import sys, jaxcop as jc; jc.fit, jc.fit_vine; sys.exit('pydantic' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
