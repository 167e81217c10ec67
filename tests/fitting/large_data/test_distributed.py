"""Real processes that talk over the loopback interface alone."""

import json
import os
import re
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pyro_nig import NIGMixture
from tests.fitting.large_data.ranks import BATCH, DAYS, QUICK, SMALL

ROOT = Path(__file__).parents[3]
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def start(stack, command, stdout=None, **variables):
    """A process that ends with `stack`."""
    environment = {**os.environ, **LOOPBACK, "OMP_NUM_THREADS": "1", **variables}
    process = subprocess.Popen(command, cwd=ROOT, env=environment, stdout=stdout, text=True)
    stack.callback(stack.enter_context(process).kill)
    return process


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """For a scenario's name, what happened on each rank that lived to tell."""
    folder = tmp_path_factory.mktemp("ranks")
    with ExitStack() as stack:
        processes = [
            start(
                stack, [sys.executable, "-m", "tests.fitting.large_data.ranks", str(rank), folder]
            )
            for rank in range(3)
        ]
        for process in processes:
            process.wait(600)
    ranks = [json.loads((folder / f"{rank}.json").read_text()) for rank in range(3)]
    return lambda name: [rank[name] for rank in ranks if name in rank]


def assert_same_fit(ranks, expected):
    assert [label for rank in ranks for label in rank["labels"]] == expected.labels_.tolist()
    assert all(
        (rank["elbo"], rank["means"]) == (ranks[0]["elbo"], ranks[0]["means"]) for rank in ranks
    )
    assert_allclose(ranks[0]["elbo"], expected.elbo_, rtol=1e-9)


def test_the_default_fit_on_sorted_uneven_and_empty_shards(outcomes, in_memory):
    assert_same_fit(outcomes("default"), in_memory)


def test_a_weighted_fit_resumes_after_a_fault_on_one_rank(outcomes, large):
    assert outcomes("crash") == ["RuntimeError: on rank 2: OSError: the disk has gone"] * 3
    expected = NIGMixture(**QUICK).fit(large, sample_weight=np.arange(len(large)) % 3)
    assert_same_fit(outcomes("resumed"), expected)


def test_a_factor_scale_is_fitted_across_ranks(outcomes):
    expected = NIGMixture(**QUICK | {"covariance_type": "factor"}).fit(SMALL)
    assert_same_fit(outcomes("factor"), expected)


def test_a_covariate_may_be_constant_on_each_rank(outcomes):
    expected = NIGMixture(**QUICK, slopes="shared").fit(SMALL, covariates=BATCH)
    assert_same_fit(outcomes("covariates"), expected)


def test_groups_may_lie_on_one_rank_or_span_several(outcomes):
    expected = NIGMixture(**QUICK).fit(SMALL, groups=DAYS)
    assert_same_fit(outcomes("groups"), expected)
    for rank in outcomes("groups"):
        assert rank["groups"] == list(map(str, expected.groups_))
        assert_allclose(rank["group_weights"], expected.group_weights_, atol=1e-6)


def test_small_frames_and_a_group_of_two(outcomes):
    expected = NIGMixture(**QUICK).fit(SMALL)
    assert_same_fit(outcomes("frames"), expected)
    assert [rank["names"] for rank in outcomes("frames")] == [["a", "b"]] * 3
    outsider, *pair = outcomes("pair")
    assert_same_fit(pair, expected)
    assert "process group with this rank in it" in outsider


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("infinity", "on rank 1: column 0 holds infinity"),
        ("bad option", "on rank 2: preset must be"),
        ("other columns", "ranks 0 and 2 differ in the number of columns: 2 and 1"),
        ("other names", "ranks 0 and 2 differ in column names"),
        ("other options", "ranks 0 and 1 differ in tol"),
        ("no groups", "on rank 2: other ranks have groups"),
        ("no rows", "empty on every rank"),
        ("one row", "at least 2 rows"),
    ],
)
def test_bad_input_anywhere_is_the_same_error_everywhere(outcomes, name, message):
    assert outcomes(name) == outcomes(name)[:1] * 3
    assert re.match(f"ValueError: .*{message}", outcomes(name)[0])


def test_a_long_search_on_the_first_rank_does_not_time_out(outcomes):
    assert_same_fit(outcomes("slow leader"), NIGMixture(**QUICK).fit(SMALL))


@pytest.mark.parametrize("name", ["stall", "death"])
def test_a_lost_rank_is_an_error_for_the_others(outcomes, name):
    for rank in (0, 1):
        assert outcomes(name)[rank].startswith(f"RuntimeError: rank {rank} lost contact")


def test_a_process_group_is_needed():
    with pytest.raises(ValueError, match="init_process_group"):
        NIGMixture().fit(SMALL, distributed=True)


def test_the_example_finds_one_cluster_on_each_rank():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    # The variables that torchrun would set.
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    command = [sys.executable, ROOT / "examples" / "distributed.py"]
    with ExitStack() as stack:
        processes = [
            start(stack, command, stdout=subprocess.PIPE, RANK=str(rank), **group)
            for rank in range(2)
        ]
        reports = [process.communicate(timeout=600)[0] for process in processes]
    assert [process.returncode for process in processes] == [0, 0]
    pattern = r"2 clusters, ELBO (\S+), own rows \[ *(\d+) +(\d+)\]"
    (first_elbo, *first), (second_elbo, *second) = (re.findall(pattern, r)[0] for r in reports)
    assert first_elbo == second_elbo
    assert_allclose(np.array([first, second], int), [[0, 20_000], [40_000, 0]], atol=5)
