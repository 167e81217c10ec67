"""Every speed and memory figure of ``docs/performance.md``: ``python -m benchmarks``."""

import argparse
import subprocess
import sys

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--device", help="instead, check this torch device against the CPU and time it")
if (device := parser.parse_args().device) is not None:
    from benchmarks.device import main

    sys.exit(main(device))

# Each has a process of its own, so that one's peak memory does not hide the next one's.
for name in ("sweep", "fits", "scaling"):
    print(f"\n## {name}\n", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
