"""Accuracy and speed of the Bessel function and the distributions, beside SciPy."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from scipy import special, stats

from benchmarks.timing import cpu_seconds, print_table
from pyro_nig.distributions import GIG, NIG
from pyro_nig.special import log_bessel_k, log_bessel_kve
from tests.reference.tables import error, load

SIZE = 100_000


def _score(name: str, expected: torch.Tensor, ours: torch.Tensor, peer: object = None) -> list[str]:
    errors = error(ours, expected)
    wrong = "" if peer is None else str(int((error(peer, expected) > 1e-10).sum()))
    return [name, str(len(errors)), f"{errors.max():.0e}", f"{errors.median():.0e}", wrong]


def _or_nan(function: Callable, *arguments: float) -> float:
    try:
        return function(*arguments)
    except (ValueError, RuntimeError):  # SciPy's root finder gives up on some rows
        return np.nan


def accuracy() -> Iterator[list[str]]:
    order, x, value, by_x, by_order = load("bessel")
    peer = np.log(special.kve(order.numpy(), x.numpy()))
    yield _score("`log_bessel_kve`", value, log_bessel_kve(order, x), peer)
    fits = x > torch.finfo(torch.float32).tiny
    single = log_bessel_kve(order[fits].float(), x[fits].float())
    yield _score("`log_bessel_kve`, float32", value[fits], single)
    slopes = torch.vmap(torch.func.grad(log_bessel_k, (0, 1)))(order, x)
    yield _score("d log K / dx", by_x, slopes[1])
    yield _score("d log K / d order", by_order, slopes[0])

    alpha, beta, loc, scale, x, *expected = load("nig")
    nig = NIG.from_alpha_beta(alpha, beta, loc, scale)
    rows = torch.stack([x, alpha * scale, beta * scale, loc, scale], -1).tolist()
    methods = {"log_prob": "logpdf", "log_cdf": "logcdf", "log_sf": "logsf"}
    for (name, theirs), reference in zip(methods.items(), expected, strict=True):
        peer = [_or_nan(getattr(stats.norminvgauss, theirs), *row) for row in rows]
        yield _score(f"NIG `{name}`", reference, getattr(nig, name)(x), peer)

    p, a, b, x, log_prob, mean, mean_inverse, mean_log = load("gig")
    gig, ones = GIG(p, a, b), torch.ones_like(x)
    peer = stats.geninvgauss(p.numpy(), (a * b).sqrt().numpy(), scale=(b / a).sqrt().numpy())
    yield _score("GIG `log_prob`", log_prob, gig.log_prob(x), peer.logpdf(x.numpy()))
    yield _score("GIG `mean`", ones, gig.mean / mean, peer.mean() / mean.numpy())
    yield _score("GIG `mean_inverse`", ones, gig.mean_inverse / mean_inverse)
    yield _score("GIG `mean_log`", mean_log, gig.mean_log)


def _timed(
    name: str, ours: Callable, peer: Callable, *arrays: np.ndarray, peer_size: int = SIZE
) -> list[str]:
    """Time both on the same arrays. A slow peer gets only the first `peer_size` elements."""
    tasks = (
        partial(ours, *map(torch.tensor, arrays)),
        partial(peer, *(a[:peer_size] for a in arrays)),
    )
    own, theirs = np.array(cpu_seconds(*tasks)) * 1e9 / [len(arrays[0]), peer_size]
    return [name, f"{own:,.0f}", f"{theirs:,.0f}", f"{theirs / own:,.1f}"]


def speed() -> Iterator[list[str]]:
    rng = np.random.default_rng(0)
    x = 10 ** rng.uniform(-2, 3, SIZE)
    for name, arguments in {
        "x from 0.01 to 1,000": x,
        "x below 1": rng.uniform(0, 1, SIZE),
        "x from 1 to 20": rng.uniform(1, 20, SIZE),
        "x from 20 to 1,000": rng.uniform(20, 1000, SIZE),
    }.items():
        orders = rng.uniform(0, 10, SIZE)
        yield _timed(f"kve, orders 0 to 10, {name}", log_bessel_kve, special.kve, orders, arguments)
    for order in (1, 1.5, 6, 15.5):
        ours, peer = partial(log_bessel_kve, order), partial(special.kve, order)
        yield _timed(f"kve, order {order}", ours, peer, x)

    nig, peer = NIG.from_scipy(torch.tensor(2.0).double(), 0.5), stats.norminvgauss(2.0, 0.5)
    draws = peer.rvs(10_000, random_state=rng)
    yield _timed("NIG `cdf`", nig.cdf, peer.cdf, draws, peer_size=200)
    yield _timed("NIG `icdf`", nig.icdf, peer.ppf, rng.uniform(size=2000), peer_size=10)
    yield _timed(
        "GIG draws, each with its own parameters",
        lambda p, omega: GIG(p, omega, omega).sample(),
        partial(stats.geninvgauss.rvs, random_state=rng),
        rng.uniform(-5, 5, SIZE),
        10 ** rng.uniform(-1, 2, SIZE),
        peer_size=200,
    )


def small_calls() -> Iterator[list[str]]:
    """Times as fast as SciPy's `logpdf`, for a heavy and a moderate tail."""
    for size in (1, 100, 10_000, SIZE):
        ratios = []
        for a in (0.6, 2.0):
            peer = stats.norminvgauss(a, 0.1)
            nig, x = NIG.from_scipy(torch.tensor(a).double(), 0.1), peer.rvs(size, random_state=0)
            tasks = partial(nig.log_prob, torch.tensor(x)), partial(peer.logpdf, x)
            own, theirs = cpu_seconds(*tasks, repeats=30)
            ratios.append(f"{theirs / own:.1f}")
        yield [f"{size:,}", *ratios]


def main() -> None:
    torch.set_num_threads(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy warns on the rows where it fails
        header = ["quantity", "rows", "worst error", "median error", "rows SciPy misses by 1e-10"]
        print_table(header, accuracy())
    print()
    print_table(["task", "ns per element", "SciPy", "times as fast"], speed())
    print()
    print_table(["elements of NIG `log_prob`", "αδ = 0.6", "αδ = 2"], small_calls())


if __name__ == "__main__":
    main()
