"""One of three ranks: runs every scenario in turn, and writes what happened to a JSON file."""

import json
import os
import sys
import time
from datetime import timedelta
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import torch.distributed as dist

from pyro_nig import NIGMixture
from pyro_nig._estimators.inference import Inference
from tests.fitting.large_data.cases import LARGE, Counted, clusters

SMALL = clusters((120, 80))[0]
QUICK = {"n_components": 2, "skew": True, "covariance_type": "full", "random_state": 0}
SHORT_TIMEOUT = 4
DAYS = np.datetime64("2026-01-09") - np.arange(200) // 45
BATCH = np.repeat(["b", "a"], 100)


def scenarios(rank, folder):
    large, own = clusters(LARGE)[0], np.array_split(SMALL, 3)[rank]
    pair = dist.new_group([1, 2])

    def fit(X, sample_weight=None, *, distributed=True, checkpoint=None, groups=None, **options):
        model = NIGMixture(**(QUICK | options))
        return model.fit(
            X, None, sample_weight, groups=groups, distributed=distributed, checkpoint=checkpoint
        )

    shard = np.split(large, [0, 25_000])[rank]
    yield "default", lambda: NIGMixture(3, random_state=0).fit(shard, distributed=True)
    weights = np.split(np.arange(len(large)) % 3, [0, 25_000])[rank]
    path = folder / "fit"
    failing = Counted(shard, 12 if rank == 2 else None)
    yield "crash", lambda: fit(failing, weights, checkpoint=path)
    yield "resumed", lambda: fit(shard, weights, checkpoint=path)
    frames = [pd.DataFrame(SMALL[:1], columns=["a", "b"]), [], pd.DataFrame(SMALL[1:])]
    yield "other names", lambda: fit(frames[rank])
    frames[2].columns = ["a", "b"]
    yield "frames", lambda: fit(frames[rank])
    at = np.split(np.arange(200), [0, 100])[rank]
    yield "groups", lambda: fit(SMALL[at], groups=DAYS[at], checkpoint=folder / "groups")
    shared = NIGMixture(**QUICK, slopes="shared")
    yield "covariates", lambda: shared.fit(SMALL[at], covariates=BATCH[at], distributed=True)
    yield "factor", lambda: fit(own, covariance_type="factor")
    yield "no groups", lambda: fit(SMALL[at], groups=DAYS[at] if rank == 1 else None)
    yield "infinity", lambda: fit(own + (np.inf if rank == 1 else 0))
    yield "other columns", lambda: fit(own[:, :1] if rank == 2 else own)
    yield "other options", lambda: fit(own, tol=0.1 * rank)
    yield "bad option", lambda: fit(own, preset="best" if rank == 2 else "auto")
    yield "no rows", lambda: fit(own[:0])
    yield "one row", lambda: fit(own[: rank == 1])
    yield "pair", lambda: fit(np.split(SMALL, [0, 150])[rank], distributed=pair)

    dist.barrier()
    impatient = dist.new_group(timeout=timedelta(seconds=SHORT_TIMEOUT))

    def stalling():
        time.sleep(1.5 * SHORT_TIMEOUT)
        return [own]

    def slow():
        def late(*given, fit_rows=Inference.fit):
            time.sleep(1.5 * SHORT_TIMEOUT)
            return fit_rows(*given)

        with mock.patch.object(Inference, "fit", late):
            return fit(own, distributed=impatient)

    yield "slow leader", slow
    yield "stall", lambda: fit(stalling if rank == 2 else own, distributed=impatient)
    yield "death", lambda: fit((lambda: os._exit(0)) if rank == 2 else own)


def main(rank, folder):
    store = dist.FileStore(str(folder / "store"), 3)
    dist.init_process_group(
        "gloo", store=store, rank=rank, world_size=3, timeout=timedelta(seconds=120)
    )
    outcomes = {}
    for name, run in scenarios(rank, folder):
        try:
            model = run()
            outcomes[name] = {
                "elbo": model.elbo_,
                "labels": model.labels_.tolist(),
                "means": model.means_.tolist(),
                "groups": list(map(str, getattr(model, "groups_", []))),
                "group_weights": getattr(model, "group_weights_", np.empty(0)).tolist(),
                "names": list(getattr(model, "feature_names_in_", [])),
            }
        except (RuntimeError, ValueError) as error:
            outcomes[name] = f"{type(error).__name__}: {error}"
        (folder / f"{rank}.json").write_text(json.dumps(outcomes))


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
