"""Hughes and Murray's tables, and the same sums in exact fractions."""

from fractions import Fraction
from math import comb

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scrubd.models.risk.stripe import Rebuild, Stripe, afr_of_mtbf

GB = 10**9


def three_digits(value):
    return float(f"{value:.3g}")


@pytest.mark.parametrize(
    ("afr", "drives", "row"),
    [
        (0.01, 4, [5.92e-4, 1.49e-4, 3.97e-6, 4.98e-7]),
        (0.03, 4, [5.19e-3, 1.32e-3, 1.06e-4, 1.33e-5]),
        (0.01, 14, [8.40e-3, 2.19e-3, 3.35e-4, 4.37e-5]),
        (0.03, 14, [6.45e-2, 1.82e-2, 7.67e-3, 1.09e-3]),
        (0.001, 4, [5.99e-6, 1.50e-6, 4.00e-9, 5.00e-10]),
        (0.015, 4, [1.32e-3, 3.34e-4, 1.33e-5, 1.68e-6]),
        (0.001, 14, [9.03e-5, 2.27e-5, 3.61e-7, 4.53e-8]),
        (0.015, 14, [1.82e-2, 4.82e-3, 1.09e-3, 1.44e-4]),
    ],
)
def test_tables_iv_and_v_are_reproduced(afr, drives, row):
    stripes = [Stripe(drives, parity, afr, share) for parity in (1, 2) for share in (0, 0.5)]
    assert [three_digits(stripe.yearly_loss()) for stripe in stripes] == row


@pytest.mark.parametrize(
    ("drives", "parity", "one_in"), [(20, 8, 100_000), (1024, 3, 100), (1024, 512, 2), (1, 0, 50)]
)
def test_tiny_tails_and_wide_stripes_keep_their_digits(drives, parity, one_in):
    ways = sum(
        comb(drives, i) * (one_in - 1) ** (drives - i) for i in range(parity + 1, drives + 1)
    )
    exact = float(Fraction(ways, one_in**drives))
    assert Stripe(drives, parity, 1 / one_in).yearly_loss() == pytest.approx(exact, 1e-10, abs=0)


def test_replacing_a_drive_within_a_day_cuts_the_risk():
    assert Stripe(4, 1, 0.01, replace_h=24).yearly_loss() == pytest.approx(3.3e-6, abs=0.05e-6)


def test_unpowered_drives_span_table_v_at_a_tenth_to_a_half_of_the_running_rate():
    best, worst = Stripe(4, 1, 0.01 / 10), Stripe(4, 1, 0.03 / 2)
    assert [f"{stripe.yearly_loss():.1e}" for stripe in (best, worst)] == ["6.0e-06", "1.3e-03"]


def test_with_two_parities_a_loss_needs_two_more_failures_in_the_window():
    in_window = 0.01 * 24 / 8760
    expected = 6 * 0.01 * comb(5, 2) * in_window**2
    assert Stripe(6, 2, 0.01, replace_h=24).yearly_loss() == pytest.approx(expected, 0.02, abs=0)


def test_without_parity_replacement_saves_nothing():
    assert Stripe(4, 0, 0.01, replace_h=1).yearly_loss() == pytest.approx(1 - 0.99**4)


@given(st.integers(1, 40), st.integers(0, 39), st.floats(0, 1), st.floats(0, 1e7))
def test_replacement_never_raises_the_risk(drives, parity, afr, replace_h):
    parity %= drives
    replaced = Stripe(drives, parity, afr, replace_h=replace_h).yearly_loss()
    assert 0 <= replaced <= Stripe(drives, parity, afr).yearly_loss() <= 1


@pytest.mark.parametrize(
    ("size_gb", "rate", "errors", "chance"),
    [(250, 1e-14, 0.26, 0.229), (36, 1e-15, 0.00374, 0.00374), (250, 1e-15, 0.026, 0.0257)],
)
def test_a_rebuild_of_14_drives_meets_the_papers_errors(size_gb, rate, errors, chance):
    rebuild = Rebuild(14, 1, size_gb * GB, rate)
    assert three_digits(rebuild.expected_errors) == errors
    assert three_digits(rebuild.probability) == chance


def test_a_parity_block_every_3_6_gb_inside_each_drive_leaves_about_2e_5():
    stretch = Rebuild(14, 1, 36 * GB // 10, 1e-14)
    assert stretch.probability == pytest.approx(Rebuild(14, 1, 36 * GB, 1e-15).probability)
    # The paper rounds that chance to 0.004, squares it, and rounds again.
    assert f"{round(stretch.probability, 3) ** 2:.0e}" == "2e-05"
    assert three_digits(stretch.probability**2) == 1.4e-5


def test_with_two_parities_the_rebuild_at_risk_reads_two_drives_fewer():
    assert Rebuild(14, 2, 250 * GB, 1e-14).read_bytes == 12 * 250 * GB


def test_an_mtbf_becomes_an_annual_failure_rate():
    assert afr_of_mtbf(1.2e6) == pytest.approx(0.0073)
