import math

import numpy as np
import pytest

from unfolded_isac.workbench.columns import Column, cell, describe_columns, label
from unfolded_isac.workbench.estimates import Estimate, mean_of, percent_of, share_of
from unfolded_isac.workbench.tables import write_csv

Z = 1.959964


def test_two_values_have_the_cauchy_interval():
    half = math.tan(0.475 * math.pi)  # Student's t with one degree of freedom, and a standard error of 1
    assert mean_of(np.array([1.0, 3.0])) == pytest.approx((2, 2 - half, 2 + half))


def test_many_values_have_the_normal_interval():
    assert mean_of(np.tile([-1.0, 1.0], 20_000)) == pytest.approx((0, -Z / 200, Z / 200), rel=1e-4)


def test_too_few_values_give_no_interval():
    assert mean_of(np.array([5.0])) == pytest.approx((5, math.nan, math.nan), nan_ok=True)
    assert np.isnan(mean_of(np.array([]))).all()


@pytest.mark.parametrize(
    ("hits", "count", "expected"),
    [
        (0, 10, (0, 0, 100 * Z**2 / (10 + Z**2))),
        (10, 10, (100, 1000 / (10 + Z**2), 100)),
        (50, 100, (50, 50 - 50 * Z / math.sqrt(100 + Z**2), 50 + 50 * Z / math.sqrt(100 + Z**2))),
    ],
)
def test_a_percentage_has_wilsons_interval(hits, count, expected):
    assert percent_of(np.arange(count) < hits) == pytest.approx(expected, abs=1e-5)


def test_a_share_leaves_out_the_spread_that_both_have():
    standard = np.array([1.0, 10.0, 100.0])
    assert share_of(0.9 * standard, standard) == pytest.approx((90, 90, 90))
    assert np.isnan(share_of(standard, 0 * standard)).all()


def test_a_shares_interval_covers_the_truth_19_times_in_20():
    rng = np.random.default_rng(0)
    standards = rng.uniform(10, 30, (2000, 64))
    estimates = [share_of(standard - rng.uniform(0, 4, 64), standard) for standard in standards]
    assert np.mean([low <= 90 <= high for _, low, high in estimates]) == pytest.approx(0.95, abs=0.015)


def test_a_cell_shows_the_interval_where_there_is_one():
    assert cell("secrecy", Estimate(2, 1.5, 2.5)) == "2.00 ± 0.50"
    assert cell("secrecy", mean_of(np.array([2.0]))) == "2.00"
    assert cell("secrecy", mean_of(np.array([]))) == "–"


def test_a_study_cannot_give_a_column_a_second_meaning():
    with pytest.raises(ValueError, match=r"^score: this column is already 'Score"):
        describe_columns(score=Column("Goals"))
    assert (label("score"), label("echo_power_dbm")) == ("Score (bit/s/Hz)", "Echo power (dBm)")


def test_csv_spreads_an_estimate_over_three_columns(tmp_path):
    write_csv([{"method": "a", "rate": Estimate(2, 1, 3)}, {"method": "b"}], tmp_path / "rows.csv")
    lines = (tmp_path / "rows.csv").read_text().splitlines()
    assert lines == ["format_version,method,rate,rate_low,rate_high", "1,a,2,1,3", "1,b,,,"]
