import os
import subprocess
import sys

import pytest

SCRIPT = """
import multiprocessing
import numpy as np
import torch

def count():
    from pyro_nig import NIGMixture
    X = np.random.default_rng(0).normal(size=(300, 4)) + 6 * (np.arange(300) % 2)[:, None]
    model = NIGMixture(random_state=0).fit(X)
    model.summary(), model.sample(5), model.predict(X)
    return model.n_components_, torch.get_num_threads()

torch.set_num_threads(2)
torch.ones(2**20).exp()  # starts OpenMP's threads
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(count).get(240))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the package is imported after the fork")
def test_a_fit_in_a_forked_process_ends_and_leaves_the_threads_as_they_were():
    environment = os.environ | {"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, env=environment
    )
    assert done.stdout.strip() == "(2, 2)", done.stderr
