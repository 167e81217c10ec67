"""Every speed and memory figure of ``docs/performance.md``: ``python -m benchmarks``."""

import subprocess
import sys

# Each has a process of its own, so that one's peak memory does not hide the next one's.
for name in ("sweep", "fits", "scaling"):
    print(f"\n## {name}\n", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
