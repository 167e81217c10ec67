"""The compiled passes against torch, on every instruction set that this CPU has."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from pyro_nig._vi.backends import compiled, fused, local, workload
from pyro_nig._vi.expectations import Expectations
from pyro_nig._vi.scaler import Scaler
from tests.vi.backends.cases import (
    assert_identical,
    assert_same_summary,
    both_forms,
    make_case,
    needs_kernel,
    tensors,
    with_and_without_missing,
)

pytestmark = needs_kernel


@pytest.fixture(autouse=True, params=[2, 4, 8], ids=["baseline", "avx2", "avx512"])
def instruction_set(request, monkeypatch):
    if request.param > compiled.kernel.LANES:
        pytest.skip("this CPU lacks the instruction set")
    monkeypatch.setattr(compiled.kernel, "LANES", request.param)


def cases(shapes):
    return st.builds(
        make_case,
        seed=st.integers(0, 2**32),
        rows=st.sampled_from([1, 7, 8, 33, 256, 300]),
        columns=st.integers(1, 13),
        shape=st.sampled_from(shapes),
        diagonal=st.booleans(),
        missing=st.sampled_from([0.0, 0.0, 0.02, 0.3, 0.9]),
        tail=st.sampled_from([0.003, 0.1, 1.0, 30.0]),
        apart=st.sampled_from([0.1, 3.0]),
    )


def assert_same_rows(inputs):
    found, expected = fused.assign(*inputs), local.assign(*inputs)
    torch.testing.assert_close(vars(found), vars(expected), rtol=1e-10, atol=1e-10)
    torch.testing.assert_close(
        fused.missing_means(*inputs), local.missing_means(*inputs), rtol=1e-10, atol=1e-10
    )


def assert_same_sums(*inputs):
    assert_same_summary(fused.summarise(*inputs), local.summarise(*inputs))


@given(cases([(1,), (5,), (3, 2), (2, 2, 3)]), st.booleans())
def test_statistics_match_torch(case, weighted):
    assert_same_sums(*case.inputs, case.weights if weighted else None)


@given(cases([(1,), (2,), (9,)]))
def test_memberships_and_means_match_torch(case):
    assert_same_rows(case.inputs)


@pytest.mark.parametrize("columns", [1, 2, 3, 6, 31])
def test_bessel_function_matches_scipy(columns):
    order = (columns + 1) / 2
    x = np.concatenate([np.geomspace(1e-6, 1e3, 500), 0.25 + np.array([-1e-12, 0, 1e-12])])
    values = torch.zeros(len(x), columns, dtype=torch.float64)
    values[:, 0] = torch.from_numpy(x)
    zeros, ones = 0 * values[:1], values.new_ones(1)
    unit = Expectations(zeros, (zeros + 1)[..., None, None], zeros, 0 * ones, ones, 0 * ones)
    expected = np.log(2 * special.kve(order, x)) - x - order * np.log(2 * np.pi * x)
    found = fused.assign(unit, Scaler.identity(values), values).log_mixture
    np.testing.assert_allclose(found, expected, rtol=1e-14, atol=2e-13)


@both_forms
@with_and_without_missing
def test_tight_clusters_far_from_the_centre(diagonal, missing):
    case = make_case(columns=5, diagonal=diagonal, missing=missing)
    values = 1e6 + 1e-3 * case.scaler.standardise(case.values)
    point = case.point.transformed(values.new_full((5,), 1e6), values.new_full((5,), 1e-3))
    assert_same_sums(point.expectations(), case.scaler.identity(values), values)


@with_and_without_missing
@pytest.mark.parametrize("outlier_rate", [0.0, 1e-3])
@pytest.mark.parametrize("far", [1e12, -1e300])
@pytest.mark.parametrize("columns", [1, 4, 9])
def test_far_outliers(columns, far, outlier_rate, missing):
    case = make_case(columns=columns, missing=missing)
    case.values[5, 0] = far
    inputs = (replace(case.expectations, outlier_rate=outlier_rate), case.scaler, case.values)
    assert_same_sums(*inputs)
    assert_same_rows(inputs)
    assert fused.assign(*inputs).outlying[5] == (outlier_rate > 0)


@with_and_without_missing
@pytest.mark.parametrize("apart", [0.5, 1.5, 30.0])
def test_components_that_own_few_rows_of_a_tile(apart, missing):
    case = make_case(rows=601, columns=37, shape=(2, 6), missing=missing, apart=apart)
    assert_same_sums(*case.inputs, case.weights)


@pytest.mark.parametrize(
    ("columns", "diagonal", "missing"),
    [(203, False, 0), (70, False, 0.3), (110, False, 0.9), (3001, True, 0), (3001, True, 0.3)],
)
def test_many_columns(columns, diagonal, missing):
    case = make_case(0, 40, columns, (2,), diagonal, missing, apart=0.02)
    inputs = (replace(case.expectations, outlier_rate=0.0), case.scaler, case.values)
    assert_same_sums(*inputs)
    assert_same_rows(inputs)


@pytest.mark.parametrize("has_missing", [False, True])
def test_no_rows(has_missing):
    case = make_case(rows=0)
    assert_identical(
        *(engine.summarise(*case.inputs, has_missing=has_missing) for engine in (fused, local))
    )
    assert_same_rows(case.inputs)


@with_and_without_missing
def test_strided_and_single_precision_rows(missing):
    case = make_case(rows=90, missing=missing)
    single = case.values.float()
    expected = fused.summarise(case.expectations, case.scaler, single.double(), case.weights)
    weights = case.weights.repeat_interleave(2)[::2]
    for values in (single, single.T.contiguous().T, single.double().repeat(1, 2)[:, :3]):
        assert_identical(fused.summarise(case.expectations, case.scaler, values, weights), expected)


@with_and_without_missing
def test_a_component_that_is_switched_off_is_never_read(missing):
    case = make_case(shape=(4,), missing=missing)
    expectations, kept = case.expectations, [0, 2, 3]
    expectations.constant[1], expectations.whitening[1] = -torch.inf, torch.nan
    found = fused.summarise(expectations, case.scaler, case.values)
    expected = fused.summarise(expectations[kept], case.scaler, case.values)
    assert_identical(replace(found, statistics=found.statistics[kept]), expected)
    assert not any(tensor[1].any() for tensor in tensors(found)[:3])
    assert not fused.assign(expectations, case.scaler, case.values).responsibilities[1].any()


@with_and_without_missing
@pytest.mark.parametrize("field", ["loc", "whitening", "rate", "constant", None])
def test_a_failed_candidate_is_nan_and_spares_the_others(field, missing):
    case = make_case(shape=(3, 2), missing=missing)
    broken, expected = case.expectations.map(torch.clone), fused.summarise(*case.inputs)
    if field is None:
        broken.constant[1] = -torch.inf
    else:
        getattr(broken, field)[1, 0] = torch.nan
    found = fused.summarise(broken, case.scaler, case.values)
    assert found.log_normaliser[1].isnan()
    assert_identical(found[[0, 2]], expected[[0, 2]])


@with_and_without_missing
def test_many_tasks(missing, monkeypatch):
    monkeypatch.setattr(workload, "TASK_COST", 1)
    case = make_case(rows=2500, shape=(3, 2), missing=missing)
    assert_same_sums(*case.inputs, case.weights)
    assert_same_rows((case.expectations[0], case.scaler, case.values))


@both_forms
@with_and_without_missing
def test_groups_agree_with_torch(diagonal, missing):
    case, rng = make_case(rows=3000, diagonal=diagonal, missing=missing), np.random.default_rng(0)
    groups, ratios = torch.tensor(rng.integers(6, size=3000)), torch.tensor(rng.normal(size=(3, 7)))
    inputs = replace(case.expectations, by_group=ratios), case.scaler, case.values
    ours, theirs = (
        engine.summarise(*inputs, case.weights, bool(missing), None, groups)
        for engine in (compiled, local)
    )
    assert_same_summary(ours, theirs)
    torch.testing.assert_close(ours.statistics.by_group, theirs.statistics.by_group)
    torch.testing.assert_close(ours.statistics.by_group.sum(-1), ours.statistics.count)
    ours, theirs = (engine.assign(*inputs, bool(missing), groups) for engine in (compiled, local))
    torch.testing.assert_close(ours.responsibilities, theirs.responsibilities)
