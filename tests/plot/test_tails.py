import io

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats

from pyro_nig.distributions import MNIG, NIG, MixtureOfNIG
from pyro_nig.plot import plot_log_density, plot_qq

PEER = stats.norminvgauss(1.0, 0.0)
X = pd.Series([np.nan, *PEER.rvs(200, random_state=0)], name="$a_^ in US$")
DISTRIBUTIONS = [NIG(0.0, 1.0, 1.0, 0.0), MixtureOfNIG([1.0], MNIG([[0.0]], [0.0], 1.0, [[1.0]]))]


def lines(plot, *arguments):
    figure = plot(*arguments, ax=Figure().add_subplot())
    figure.savefig(io.BytesIO(), format="svg")  # a name parsed as a formula would fail here
    return {line.get_label().split()[0]: line.get_data() for line in figure.axes[0].lines}


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_what_is_drawn(distribution):
    drawn, levels = lines(plot_qq, X, distribution), (np.arange(200) + 0.5) / 200
    normal = stats.norm(X.mean(), X.std(ddof=0))
    np.testing.assert_allclose(PEER.cdf(drawn["NIG"][0][::40]), levels[::40], rtol=1e-6)
    np.testing.assert_allclose(drawn["normal"], [normal.ppf(levels), np.sort(X.dropna())])
    drawn = lines(plot_log_density, X.to_frame(), distribution)
    for name, peer in (("NIG", PEER), ("normal", normal)):
        np.testing.assert_allclose(drawn[name][1], peer.pdf(drawn[name][0]))


def test_a_long_series_is_thinned_but_keeps_its_ends():
    x = DISTRIBUTIONS[0].sample((20_000,)).double()
    quantiles, shown = lines(plot_qq, x)["NIG"]
    assert len(shown) <= 3000
    assert (shown[0], shown[-1]) == (x.min(), x.max())
    assert quantiles[0] == pytest.approx(NIG.fit(x).icdf(0.5 / 20_000).item())


@pytest.mark.parametrize("plot", [plot_qq, plot_log_density])
def test_errors_name_the_cause(plot):
    for arguments, message in [
        ((np.ones((9, 2)),), "one series"),
        (([1.0, np.inf], DISTRIBUTIONS[0]), "infinity"),
        ((X, NIG(torch.zeros(2), 1, 1, 0)), "a single one"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot(*arguments)
