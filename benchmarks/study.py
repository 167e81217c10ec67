"""The peak memory of ``pyro-nig fit`` on many FCS files: ``python -m benchmarks.study [FILES]``."""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.tables.tubes import fcs, labelled

EVENTS, MARKERS, CLUSTERS = 200_000, 20, 10


def write_tubes(folder: Path, count: int) -> None:
    rng = np.random.default_rng(0)
    centres = rng.choice([0, 4.0], (CLUSTERS, MARKERS))
    spill = np.eye(MARKERS) + 0.1 * np.eye(MARKERS, k=1)
    detectors = [f"FL{at}-A" for at in range(MARKERS)]
    keywords = labelled(*(f"CD{at}" for at in range(MARKERS)))
    keywords["$SPILLOVER"] = ",".join(map(str, [MARKERS, *detectors, *spill.ravel()]))
    for tube in range(count):
        labels = rng.choice(CLUSTERS, EVENTS, p=rng.dirichlet(np.full(CLUSTERS, 5.0)))
        signal = centres[labels] + 0.4 * rng.standard_normal((EVENTS, MARKERS), np.float32)
        content = fcs(150 * np.sinh(signal) @ spill, detectors, keywords)
        (folder / f"{tube:02}.fcs").write_bytes(content)


def main(count: int = 50) -> None:
    with tempfile.TemporaryDirectory() as name:
        write_tubes(folder := Path(name), count)
        files = sorted(folder.glob("*.fcs"))
        command = [sys.executable, "-m", "pyro_nig", "fit", *files, "--out", folder / "out"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(f"{count} files: {peak:,.0f} MiB, {usage.ru_utime + usage.ru_stime:.0f} s of CPU")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
