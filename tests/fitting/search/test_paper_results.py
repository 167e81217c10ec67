"""The results of Subedi and McNicholas."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from benchmarks import datasets
from examples.paper import __main__ as studies
from examples.paper import simulations
from pyro_nig import NIGMixture, Priors

SEEDS = pytest.mark.parametrize("seed", range(10))


@SEEDS
@pytest.mark.parametrize("name", ["faithful", "enzyme"])
def test_two_components(public_data, name, seed):
    assert NIGMixture(random_state=seed).fit(public_data(name)[0]).n_components_ == 2


@SEEDS
def test_crabs(public_data, recovers, seed):
    recovers(*public_data("crabs"), at_least=0.78, random_state=seed)


@SEEDS
def test_fish_gives_the_papers_table(public_data, recovers, seed):
    species = pd.read_csv(datasets.ROOT / "examples/data/fish.csv")["Species"]
    # Bream and parkki; whitefish, roach and perch; smelt; pike.
    merged = species.replace({4: 1, 3: 2, 7: 2})
    recovers(public_data("fish")[0], merged, at_least=0.98, n_components=4, random_state=seed)
    # One smelt lies between two groups, and stays with its own if heavy tails are favoured.
    heavy = {"priors": Priors(tail_precision=2), "skew": True}
    recovers(public_data("fish")[0], merged, 1, n_components=4, random_state=seed, **heavy)


@pytest.mark.parametrize(("number", "at_least"), [(1, 0.95), (2, 0.84), (4, 0.95), (5, 0.97)])
@pytest.mark.parametrize("seed", range(3))
def test_simulations(recovers, number, at_least, seed):
    recovers(*getattr(simulations, f"simulation_{number}")(seed), at_least)


def test_the_papers_algorithm_prunes_enzyme_from_five_to_two(public_data):
    model = NIGMixture(5, preset="paper", random_state=0).fit(public_data("enzyme")[0])
    assert model.history_[0].n_components == 5
    assert model.n_components_ == 2


@pytest.mark.parametrize("init", ["kmeans", "random"])
def test_the_papers_multivariate_algorithm_separates_simulation_4(recovers, init):
    recovers(*simulations.simulation_4(0), max_components=2, preset="paper", init=init)


def test_the_flat_prior_does_not_change_the_clusters():
    X, truth = simulations.simulation_1(0)
    first, last = (
        NIGMixture(preset="paper", flat_prior=flat, random_state=0).fit(X) for flat in (1e-6, 1e-15)
    )
    assert last.converged_
    assert (first.labels_ == last.labels_).all()
    assert adjusted_rand_score(truth, first.labels_) > 0.95
    assert first.elbo_ > last.elbo_ + 10  # the prior did reach the fit


def test_flat_priors_refuse_collinear_columns_and_name_the_way_out():
    column = np.random.default_rng(0).normal(size=(100, 1))
    with pytest.raises(ValueError, match="preset='auto'"):
        NIGMixture(preset="paper", random_state=0).fit(np.c_[column, np.ones(100)])


def test_the_studies_print_a_table(capsys):
    studies.main("simulation-4", max_runs=1)
    assert "| simulation-4 | 2; 0.99 | 2 (×1); " in capsys.readouterr().out


#: The adjusted Rand index of mclust 6.0.0, from docs/scores.md.
MCLUST = {"crabs": 0.79, "fish": 0.54, "ais": 0.75, "iris": 0.57, "wine": 0.97}
MCLUST |= {"banknote": 0.84, "diabetes": 0.66, "bankruptcy": 0.58}


@pytest.mark.parametrize("n_sets", [5, 7, 8], ids=["from Python packages", "with R's", "all"])
def test_real_sets_beat_mclust(public_data, n_sets):
    names = list(MCLUST)[:n_sets]
    sets = [public_data(name) for name in names]
    scores = [adjusted_rand_score(y, NIGMixture(random_state=0).fit_predict(X)) for X, y in sets]
    assert np.mean(scores) > np.mean([MCLUST[name] for name in names])
