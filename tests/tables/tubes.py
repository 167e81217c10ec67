"""FCS files, built byte by byte as the standard lays them out."""

import numpy as np

SPILL = np.array([[1, 0.3, 0.05], [0.1, 1, 0.2], [0, 0.15, 1]])
DETECTORS = ["FSC-A", "FL1-A", "FL2-A", "FL3-A", "Time"]
TOP = 2**18 - 1


def fcs(events, names, keywords=(), *, data=None, version="3.1", header_offsets=True, end=0):
    """Single-precision events, or the bytes `data`. A keyword set to None is left out."""
    events = np.asarray(events)
    data = events.astype("<f4").tobytes() if data is None else data
    text = {"$BYTEORD": "1,2,3,4", "$DATATYPE": "F", "$MODE": "L", "$NEXTDATA": 0}
    text |= {"$PAR": len(names), "$TOT": len(events)}
    for n, name in enumerate(names, 1):
        text |= {f"$P{n}N": name, f"$P{n}B": 32, f"$P{n}E": "0,0", f"$P{n}R": TOP + 1}
    start = 4096
    span = start, start + len(data) - 1 + end
    text |= {"$BEGINDATA": span[0], "$ENDDATA": span[1], **dict(keywords)}
    pairs = (f"{k}/{str(v).replace('/', '//')}/" for k, v in text.items() if v is not None)
    segment = f"/{''.join(pairs)}".encode()
    offsets = 58, 57 + len(segment), *(span if header_offsets else ("", "")), "", ""
    header = f"FCS{version}    " + "".join(f"{offset:>8}" for offset in offsets)
    return (header.encode() + segment).ljust(start) + data


def labelled(*markers, first=1):
    return {f"$P{n}S": marker for n, marker in enumerate(markers, first)}


def dyes(sizes=(200, 100), seed=0):
    """The true signal of two populations in three detectors: CD4 cells, then CD8 cells."""
    centres = np.repeat([[4, 0, 0], [0, 4.5, 0]], sizes, axis=0)
    return 150 * np.sinh(np.random.default_rng(seed).normal(centres, 0.3))


def tube(signal, markers=("CD4", "CD8", None), spill=SPILL, order=range(5), keywords=()):
    """What an 18-bit instrument with this spillover records of `signal`."""
    rng = np.random.default_rng(1)
    observed = np.minimum(signal if spill is None else signal @ spill, TOP)
    events = np.column_stack([rng.normal(5e4, 5e3, len(signal)), observed, rng.random(len(signal))])
    text = labelled(*([None, *markers, None][at] for at in order))
    if spill is not None:
        text["$SPILLOVER"] = ",".join(map(str, [3, *DETECTORS[1:4], *np.ravel(spill)]))
    return fcs(events[:, order], [DETECTORS[at] for at in order], text | dict(keywords))
