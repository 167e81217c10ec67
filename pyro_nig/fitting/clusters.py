"""A fit's clusters, each of which is one component or several."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from pyro_nig.fitting.state import BACKGROUND, State
from pyro_nig.rows.source import Chunk, Rows
from pyro_nig.sweep import fused
from pyro_nig.sweep.local import Memberships

SETTLING_PASSES, SETTLED_ROWS = 50, 0.01


def ownership(state: State) -> Tensor:
    """``(clusters, G)``: one where the cluster owns the component."""
    owners = state.units.scale.new_tensor(state.owners)
    return (torch.arange(state.n_clusters, device=owners.device)[:, None] == owners).to(owners)


def memberships(state: State, rows: Rows) -> Iterator[tuple[Chunk, Memberships]]:
    """The rows in order, with each cluster's probability. Background components count as stray."""
    expectations, owners, table = state.expectations(), state.owners, ownership(state)
    thin = [at for at, owner in enumerate(owners) if owner == BACKGROUND]
    kept = [at for at, owner in enumerate(owners) if owner != BACKGROUND]
    plain = owners == list(range(len(owners)))
    for piece, found in rows.memberships(expectations[kept], state.units):
        device = piece.values.device
        if thin:
            fit = expectations[thin].to(device), state.units.to(device)
            spread = fused.assign(*fit, piece.values, groups=piece.groups).log_mixture
            found = replace(found, log_background=found.log_background.logaddexp(spread))
        if not plain:
            shares = table[:, kept].to(device) @ found.responsibilities
            found = replace(found, responsibilities=shares.clamp(max=1))
        yield piece, found


def labels(found: Memberships) -> Tensor:
    return found.responsibilities.max(-2).indices  # several times quicker than argmax


def with_new_groups(state: State, rows: Rows, count: int) -> State:
    """`state` with `count` more groups, whose weights are inferred from their `rows`."""
    assert state.groups is not None
    groups, known = state.groups, state.groups.concentration
    new = groups.prior.unsqueeze(-1).expand(-1, count)
    # From the shared weights, so that a rare cluster is not ruled out at once.
    shared = groups.even(groups.owners, state.posterior.concentration, count).concentration
    state = replace(state, groups=replace(groups, concentration=torch.cat([known, shared], -1)))
    for _ in range(SETTLING_PASSES):
        by_group = rows.summarise(state.expectations(), state.units).statistics.by_group
        assert by_group is not None
        before, new = new, groups.update(by_group[:, -count:]).concentration
        state = replace(state, groups=replace(groups, concentration=torch.cat([known, new], -1)))
        if (new - before).abs().max() < SETTLED_ROWS:
            break
    return state
