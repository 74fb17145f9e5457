"""What `make gpu` makes of a schedule, against sums that are written out."""

import pytest

from experiments.gpu.__main__ import excesses
from experiments.gpu.cards import T4
from experiments.gpu.hlo import parse
from experiments.gpu.jobs import Limit
from experiments.gpu.schedule import Site, Tally, tally, total

TEXT = """
HloModule example, is_scheduled=true

%plus (a: f64[], b: f64[]) -> f64[] {
  %a = f64[] parameter(0)
  %b = f64[] parameter(1)
  ROOT %sum = f64[] add(%a, %b)
}

%row_sums (table: f64[1000,8], rows: s32[10,1]) -> f64[10] {
  %table = f64[1000,8]{1,0} parameter(0)
  %rows = s32[10,1]{1,0} parameter(1)
  %logs = f64[1000,8]{1,0} log(%table)
  %some = f64[10,8]{1,0} gather(%logs, %rows), offset_dims={1}, slice_sizes={1,8}
  %zero = f64[] constant(0)
  ROOT %sums = f64[10]{0} reduce(%some, %zero), dimensions={1}, to_apply=%plus
}

%store (target: f32[500], part: f32[20], at: s32[]) -> f32[500] {
  %target = f32[500]{0} parameter(0)
  %part = f32[20]{0} parameter(1)
  %at = s32[] parameter(2)
  %square = f32[20]{0} multiply(%part, %part)
  ROOT %stored = f32[500]{0} dynamic-update-slice(%target, %square, %at)
}

%add_in (target: f64[500], at: s32[4,1], terms: f64[4]) -> f64[500] {
  %target = f64[500]{0} parameter(0)
  %at = s32[4,1]{1,0} parameter(1)
  %terms = f64[4]{0} parameter(2)
  ROOT %added = f64[500]{0} scatter(%target, %at, %terms), to_apply=%plus
}

%fixed_body (state: (f32[500], f32[20], s32[])) -> f32[500] {
  %state = (f32[500]{0}, f32[20]{0}, /*index=2*/s32[]) parameter(0)
  ROOT %store.1 = f32[500]{0} fusion(%state), kind=kLoop, calls=%store
}

%body (state: (f64[1000,8], s32[10,1])) -> f64[10] {
  %state = (f64[1000,8]{1,0}, s32[10,1]{1,0}) parameter(0)
  %fixed = f32[500]{0} while(%state), condition=%test, body=%fixed_body, metadata={op_name="f/counted_loop_7_/while/body/counted_loop_8_/while"}, backend_config={"known_trip_count":{"n":"3"}}
  ROOT %row_sums.1 = f64[10]{0} fusion(%state), kind=kInput, calls=%row_sums
}

%test (flag: pred[]) -> pred[] {
  %flag = pred[] parameter(0)
  ROOT %copy.1 = pred[] copy(%flag)
}

%then (left: f64[2,3], right: f64[3,5]) -> (f64[2,5], s8[4096]) {
  %left = f64[2,3]{1,0} parameter(0)
  %right = f64[3,5]{1,0} parameter(1)
  ROOT %product = (f64[2,5]{1,0}, s8[4096]{0}) custom-call(%left, %right), backend_config={"lhs_contracting_dimensions":["1"]}
}

%otherwise (state: f64[500]) -> f64[500] {
  %state = f64[500]{0} parameter(0)
  ROOT %add_in.1 = f64[500]{0} fusion(%state), kind=kInput, calls=%add_in
}

ENTRY %main (state: f64[500]) -> f64[500] {
  %state = f64[500]{0} parameter(0)
  %loop = f64[10]{0} while(%state), condition=%test, body=%body, metadata={op_name="f/vmap(counted_loop_7_)/while"}
  ROOT %choice = f64[500]{0} conditional(%state), true_computation=%then, false_computation=%otherwise
}
"""  # noqa: E501
LOOPS = {7: Site("outer", 10), 8: Site("inner", 30)}


def test_each_launch_is_weighted_by_its_trips_and_counts_only_what_it_moves():
    sites = tally([(Site("main", 2), parse(TEXT))], LOOPS, T4)
    # Ten trips in two calls test the condition twelve times. A trip takes 80 logs and adds them.
    row_sums = 80 * 8 + 10 * 4 + 10 * 8
    assert sites["outer"][:5] == pytest.approx((22, 12, 10 * 80 * 46, 0, 10 * row_sums + 12 * 2))
    assert sites["inner"][:5] == (30, 0, 0, 30 * 20, 30 * (80 + 4 + 80))
    # Each branch runs once: a product, and a scatter that reads and writes four entries.
    product, scatter = (6 + 15 + 10) * 8, 32 + 16 + 32 + 32
    assert sites["main"][:5] == pytest.approx((2, 2, 2 * 30 + 4, 0, product + scatter))
    # Arithmetic bounds the row sums, and traffic the copies.
    assert sites["outer"].seconds_at_peak == pytest.approx(36_800 / 0.25e12 + 24 / 320e9)


def test_a_loop_in_two_functions_has_its_trips_counted_once():
    sites = tally([(Site(name, 1), parse(TEXT)) for name in "fg"], LOOPS, T4)
    assert total(sites.values())[:2] == (54, 14)


def test_a_loop_whose_trips_are_unknown_is_an_error():
    module = parse(TEXT.replace("vmap(counted_loop_7_)", "library"))
    with pytest.raises(ValueError, match="a loop in main were not counted"):
        tally([(Site("main", 1), module)], LOOPS, T4)


def test_the_estimate_and_the_limits():
    work = Tally(launches=1000, waits=100, seconds_at_peak=0.007)
    assert work.estimate() == pytest.approx((0.002 + 0.001 + 0.01, 0.005 + 0.002 + 0.028))
    found = excesses(Limit(3, 1001, 100, 0, 0), Limit(3, 1000, 200, 1, 1))
    assert found == ["1,001 launches, above the limit of 1,000"]
