"""What a column's values show of their grid and point_masses."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pyro_nig._vi.counts import cytometer_noise
from pyro_nig._vi.ties import describe


def described(values):
    return describe(values, np.ones(len(values)))


@pytest.mark.parametrize("limit", [-1.0, 0.0, 0.5])
def test_a_point_mass_at_the_end_has_the_moments_of_the_tail_that_it_hides(limit):
    (point_mass,) = described(np.random.default_rng(0).normal(size=50_000).clip(limit)).point_masses
    hidden = stats.truncnorm(-np.inf, limit)
    assert point_mass.value + point_mass.shift == pytest.approx(hidden.mean(), abs=0.05)
    assert point_mass.deviation == pytest.approx(hidden.std(), rel=0.06)


@given(seed=st.integers(0, 2**32), step=st.sampled_from([0.1, 0.25, 1]))
def test_plain_rounding_is_a_grid_without_point_masses(seed, step):
    column = described((np.random.default_rng(seed).normal(size=300) / step).round() * step)
    assert column.step == pytest.approx(step)
    assert not column.point_masses


@given(seed=st.integers(0, 2**32))
def test_negating_mirrors_and_weights_repeat(seed):
    rng = np.random.default_rng(seed)
    values, weights = rng.normal(size=200).clip(-0.5).round(2), rng.integers(1, 4, 200)
    plain, mirrored = described(values.repeat(weights)), describe(-values, weights * 1.0)
    assert mirrored[:3] == pytest.approx((-plain.centre, plain.scale, plain.step))
    (ours,), (theirs,) = plain.point_masses, mirrored.point_masses
    assert theirs == pytest.approx((-ours.value, ours.reach, -ours.shift, ours.deviation))


def test_one_count_is_read_from_randomised_zeros_and_from_nothing_else():
    rng, ones = np.random.default_rng(0), np.ones(2000)
    counts = (rng.lognormal(2, 1.5, (4, 2000)) * (rng.random((4, 2000)) < 0.5)).round()
    stored = np.arcsinh((counts - rng.random(counts.shape)) / 5)
    assert cytometer_noise(stored, ones) == pytest.approx(np.arcsinh(1 / 5), rel=0.1)
    for other in (
        np.arcsinh(counts / 5),
        stored - stored.mean(1)[:, None],
        rng.normal(size=(4, 2000)),
    ):
        assert not cytometer_noise(other, ones).any()
