"""What the pages say of a misfit, for every kind of evidence. The numbers are set by hand."""

import itertools
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.api import vine_report
from jaxcop.pairs.diagnostics.distance import Distance
from jaxcop.reporting import screen_report
from jaxcop.reporting.fit_report import advise

# An interval, the words for it, and estimates within it.
SIZES = [
    ((0, 0.002), "good", [0, 0.001]),
    ((0.0012, 0.0083), "good or borderline", [0.002, 0.004]),
    ((0.004, 0.009), "borderline", [0.006]),
    ((0.004, 0.02), "borderline or poor", [0.008, 0.012]),
    ((0.02, 0.05), "poor", [0.03]),
    ((0, 0.04), "anything from good to poor", [0.001, 0.006, 0.015]),
]
LEADS = [-3, -1, 0, 1.01, 1.99, 2.01, 5, np.nan]


def verdict_with(kl, interval, rejected, levels=5):
    p_value = 0.006 if rejected else 0.4
    categories = pd.DataFrame({"adjusted_p_value": [p_value]})
    pair = SimpleNamespace(x=SimpleNamespace(levels=range(levels)))
    verdict = jc.Adequacy(
        categories, jc.Copula("gaussian", 0.5), 1.0, p_value, 499, True, [], pair, None
    )
    vars(verdict)["_distance"] = Distance(kl, *interval, 0.0, None)
    return verdict


def advice_on(verdict, lead, has_spline=True, sparse=False):
    held_out = pd.DataFrame({"candidate": ["spline"], "gain": lead * 0.002, "gain_se": 0.002})
    return advise(verdict, held_out, has_spline, sparse)


def test_a_gain_of_one_standard_error_is_called_unclear():
    # The numbers of education by wage, in the Wage data of ISLR.
    verdict = verdict_with(0.004, (0.0012, 0.0083), rejected=True)
    advice = advice_on(verdict, 1.01)
    assert advice.headline == "Keep the family." and "It is unclear whether" in advice.reason
    assert "is good or borderline." in advice.reason and "is good or borderline." in repr(verdict)


@pytest.mark.parametrize(("interval", "words", "estimates"), SIZES, ids=[size[1] for size in SIZES])
def test_no_evidence_makes_the_advice_contradict_the_verdict(interval, words, estimates):
    flags = [(False, True)] * 3
    for kl, lead, levels, rejected, has_spline, sparse in itertools.product(
        estimates, LEADS, (5, 30), *flags
    ):
        verdict = verdict_with(kl, interval, rejected, levels)
        advice = advice_on(verdict, lead, has_spline, sparse)
        outcome = "this sample cannot tell" if "anything" in words else f"it is {words}."
        assert f"so {outcome}" in verdict.kl_summary
        assert ("did not find" in verdict.kl_summary) == (not rejected and "good" not in words)
        if advice.use_spline:
            assert lead > 2 and has_spline and not sparse and words != "good"
        if advice.headline == "Keep the family.":
            assert "poor" not in words and levels == 5
            assert ("The test has found a misfit, but" in advice.reason) == rejected
        if advice.keep_family and "poor" in words:
            assert "good" in words and kl <= 0.01 and not rejected and not lead > 2
        if advice.headline.startswith("Do not rely"):
            assert "poor" in words and "good" not in words
        if "judge again" in advice.headline:
            assert sparse or (rejected and levels == 30)
            continue
        assert re.findall(r"The fit is (.*?)\.", advice.reason) == [words]
        assert ("clearly better" in advice.reason) == (lead > 2)
        assert ("unclear whether" in advice.reason) == (abs(lead) < 2)


@pytest.mark.parametrize(
    ("kl", "interval", "rejected", "lead", "headline"),
    [
        (0.001, (0, 0.002), True, 5, "Keep the family."),
        (0.004, (0.0012, 0.0083), True, 2.5, "Use the spline copula."),
        (0.03, (0.02, 0.05), True, 0.5, "Do not rely on the family."),
        (0.012, (0.004, 0.02), True, 1.5, "The evidence is unclear."),
        (0.002, (0, 0.04), True, 0, "The evidence is unclear."),
        (0.002, (0, 0.04), False, 0, "Keep the family for now."),
    ],
)
def test_the_advice(kl, interval, rejected, lead, headline):
    assert advice_on(verdict_with(kl, interval, rejected), lead).headline == headline


def test_no_number_is_rounded_onto_a_threshold():
    summary = verdict_with(0.006, (0.002996, 0.0102), rejected=True).kl_summary
    assert "0.002996 to 0.0102" in summary and "cannot tell" in summary


def test_an_edge_is_headed_by_the_p_value_that_decides_the_verdict():
    edges = {"first": ["a", "b"], "second": "c", "given": [[], []], "kl": 0.02}
    checks = pd.DataFrame(edges | {"p_value": [0.03, 0.5], "adjusted_p_value": [0.06, 0.5]})
    checks = checks.assign(simplifying_p_value=[0.5, 0.001], varies_with="d")
    checks["adjusted_simplifying_p_value"] = [0.5, 0.002]
    assert "most clearly b, c, with d" in vine_report.check_verdict(checks)
    assert "changes with d" in vine_report.edge_finding(checks.iloc[1])
    assert "none of 2 edges" in vine_report.check_verdict(checks)
    assert "a, c: not rejected (adjusted p = 0.06)" in vine_report.edge_finding(checks.iloc[0])
    rejected = vine_report.check_verdict(checks.assign(adjusted_p_value=[0.01, 0.5]))
    assert "strongest for a, c" in rejected and "worst" not in rejected


@pytest.mark.parametrize(
    ("pair", "said"),
    [
        ({"evidence": 0.4}, "may be chance"),
        ({"evidence": 3.0}, "seldom chance"),
        ({"evidence": 3.0, "p_value": 0.2}, "does not reject"),
        ({"evidence": 0.4, "p_value": 0.05}, "test rejects"),
    ],
)
def test_a_plotted_pair_is_not_said_to_misfit_without_evidence(pair, said):
    assert said in screen_report.pair_finding(pd.Series(pair))
