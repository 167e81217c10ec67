"""The recursions, in the kernel and in torch, against a sum over every path."""

from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pyro_nig._vi.backends import markov, select
from pyro_nig._vi.backends.markov import Chain

BACKENDS = {
    "chosen": (markov.forward_backward, markov.viterbi),
    "torch": (markov.torch_forward_backward, markov.torch_viterbi),
}
needs_kernel = pytest.mark.skipif(not select.has_kernel(), reason="no compiled kernel")


def random_chain(rows, states, seed, begins=0.25):
    rng = np.random.default_rng(seed)
    emission = rng.random((rows, states)) ** 8
    emission[:, 1:] *= rng.random((rows, states - 1)) > 0.1  # densities may underflow
    first = rng.random(rows) < begins
    first[0] = True
    transition = 1e-3 + 3 * rng.random((states + 1, states)) ** 3
    return Chain(*map(torch.from_numpy, (emission, transition, first)))


def every_path(chain):
    """All paths, the state that each row follows on them, and their weights."""
    emission, transition, first = (each.numpy() for each in chain)
    rows, states = emission.shape
    paths = np.array(list(product(range(states), repeat=rows)))
    before = np.where(first, states, np.roll(paths, 1, 1))
    return paths, before, (transition[before, paths] * emission[range(rows), paths]).prod(1)


@pytest.mark.parametrize("backend", BACKENDS)
@given(size=st.sampled_from([(1, 3), (5, 1), (9, 2), (6, 3), (5, 5), (4, 7)]), seed=st.integers(0))
def test_against_brute_force(backend, size, seed):
    (rows, states), (smooth, decode) = size, BACKENDS[backend]
    chain = random_chain(rows, states, seed)
    paths, before, weights = every_path(chain)
    marginals, counts = np.zeros((rows, states)), np.zeros((states + 1, states))
    np.add.at(marginals, (np.arange(rows), paths), weights[:, None] / weights.sum())
    np.add.at(counts, (before, paths), weights[:, None] / weights.sum())
    found = smooth(chain)
    np.testing.assert_allclose(found.probabilities, marginals, atol=1e-12)
    np.testing.assert_allclose(found.counts, counts, atol=1e-12)
    totals = [
        every_path(Chain(chain.emission[:end], chain.transition, chain.first[:end]))[2].sum()
        for end in range(1, rows + 1)
    ]
    np.testing.assert_allclose(found.scale.cumprod(0), totals, rtol=1e-10)
    assert decode(chain).tolist() == paths[weights.argmax()].tolist()


@needs_kernel
@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-10), (torch.float32, 1e-4)])
@pytest.mark.parametrize("states", [4, 6])
def test_a_long_chain_neither_underflows_nor_depends_on_the_backend(states, dtype, error):
    chain = random_chain(5000, states, seed=0, begins=0.001)
    narrow = Chain(chain.emission.to(dtype), chain.transition.to(dtype), chain.first)
    pairs = zip(markov.forward_backward(chain), markov.torch_forward_backward(narrow), strict=True)
    for compiled_part, torch_part in pairs:
        np.testing.assert_allclose(torch_part, compiled_part, rtol=error, atol=error)
    assert markov.viterbi(chain).equal(markov.torch_viterbi(narrow))


def test_paths_are_drawn_with_their_probabilities():
    chain, draws = random_chain(4, 2, seed=5), 20_000
    chain = chain._replace(emission=chain.emission + 0.2, first=torch.tensor([1, 0, 0, 1]).bool())
    many = Chain(chain.emission.repeat(draws, 1), chain.transition, chain.first.repeat(draws))
    paths = markov.draw_path(many, torch.rand(4 * draws, dtype=torch.float64)).view(draws, 4)
    seen = np.bincount(paths.numpy() @ [8, 4, 2, 1], minlength=16) / draws
    weights = every_path(chain)[2]
    np.testing.assert_allclose(seen, weights / weights.sum(), atol=0.012)


@needs_kernel
def test_the_kernel_refuses_buffers_of_the_wrong_size():
    chain = random_chain(5, 3, seed=0)
    with pytest.raises(ValueError, match="wrong buffer size"):
        markov.forward(chain._replace(transition=chain.transition[:-1]))
