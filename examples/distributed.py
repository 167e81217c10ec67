"""Fit one mixture to rows that are spread over several processes.

    torchrun --nproc-per-node=2 --master-addr=127.0.0.1 examples/distributed.py [FILE.npy]

Each rank reads its own part of FILE.npy, or else simulates a shard that holds only one cluster.
"""

import sys
from datetime import timedelta

import numpy as np
import torch
import torch.distributed as dist

from pyro_nig import NIGMixture
from pyro_nig.distributions import MNIG


def own_shard(rank: int, ranks: int) -> np.ndarray:
    if len(sys.argv) > 1:
        return np.array_split(np.load(sys.argv[1], mmap_mode="r"), ranks)[rank]
    torch.manual_seed(rank)
    loc, drift = torch.tensor([0.0, 12.0 * rank]), torch.tensor([1.0, 0.0])
    return MNIG(loc, drift, torch.tensor(2.0), torch.eye(2)).sample((20_000 * (rank + 1),)).numpy()


def main() -> None:
    # If a rank dies or hangs, the others raise an error after this long at most.
    dist.init_process_group("gloo", timeout=timedelta(minutes=5))
    rank = dist.get_rank()
    model = NIGMixture(random_state=0).fit(own_shard(rank, dist.get_world_size()), distributed=True)
    sizes = np.bincount(model.labels_, minlength=model.n_components_)
    print(
        f"rank {rank}: {model.n_components_} clusters, ELBO {model.elbo_:.3f}, own rows {sizes}\n",
        end="",
    )
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
