"""A fit's clusters, each of which is one component or several."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from pyro_nig import _devices as devices
from pyro_nig._data.source import Chunk, Rows
from pyro_nig._vi.backends.local import Memberships
from pyro_nig._vi.state import BACKGROUND, State

SETTLING_PASSES, SETTLED_ROWS = 50, 0.01


def ownership(state: State) -> Tensor:
    """``(clusters, G)``: one where the cluster owns the component."""
    owners = state.scaler.scale.new_tensor(state.owners)
    return (torch.arange(state.n_clusters, device=owners.device)[:, None] == owners).to(owners)


def memberships(state: State, rows: Rows) -> Iterator[tuple[Chunk, Memberships]]:
    """The rows in order, with each cluster's probability. The background counts as outlying."""
    expectations, owners, table = state.expectations(), state.owners, ownership(state)
    thin = [at for at, owner in enumerate(owners) if owner == BACKGROUND]
    kept = [at for at, owner in enumerate(owners) if owner != BACKGROUND]
    plain = owners == list(range(len(owners)))
    for piece, found in rows.memberships(expectations[kept], state.scaler):
        if thin:
            spread = piece.assign(expectations[thin], state.scaler, piece.has_missing).log_mixture
            found = replace(found, log_outlier=found.log_outlier.logaddexp(spread))
        if not plain:
            own = found.responsibilities
            merged = devices.send(table[:, kept].to(own.dtype), own.device) @ own
            found = replace(found, responsibilities=merged.clamp(max=1))
        yield piece, found


def labels(found: Memberships) -> Tensor:
    return found.responsibilities.max(-2).indices  # several times quicker than argmax


def divergence(state: State) -> Tensor:
    """KL(q(θ) ‖ p(θ)), with the groups' weights if there are any."""
    kl = state.posterior.kl(state.prior)
    if state.groups is None:
        return kl
    return kl + state.groups.excess_kl(state.posterior.concentration, state.prior.concentration)


def with_new_groups(state: State, rows: Rows, count: int, earlier: Tensor | None = None) -> State:
    """`state` with `count` more groups, whose weights are inferred from their `rows`.

    Given the `earlier` counts ``(G, groups)`` of the known groups, theirs are inferred anew too.
    """
    assert state.groups is not None
    groups, known = state.groups, state.groups.concentration
    # From the shared weights, so that a rare cluster is not ruled out at once.
    shared = groups.even(groups.owners, state.posterior.concentration, count).concentration
    groups = replace(groups, concentration=torch.cat([known, shared], -1))
    for _ in range(SETTLING_PASSES):
        expectations = replace(state, groups=groups).expectations()
        counts = rows.summarise(expectations, state.scaler).statistics.by_group
        assert counts is not None
        if earlier is not None:
            counts = counts + torch.nn.functional.pad(earlier, (0, count))
        before, groups = groups, groups.update(counts)
        if earlier is None:
            groups.concentration[:, : known.shape[-1]] = known
        if (groups.concentration - before.concentration).abs().max() < SETTLED_ROWS:
            break
    return replace(state, groups=groups)
