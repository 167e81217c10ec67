import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from pyro_nig import NIGMixture
from pyro_nig._estimators.stability import Stability
from pyro_nig.cli.pictures import Pictures
from pyro_nig.cli.report.page import page

BROWSER = shutil.which("chromium") or shutil.which("google-chrome")
NAME = '<img src=x onerror="document.title=1">&amp;'
# The report allows no script, so a page beside it frames it and writes down what it shows.
PROBE = """<iframe src="report.html" width="400" onload="
const page = this.contentDocument, all = (query) => [...page.querySelectorAll(query)];
const cells = (id) => all(`#${id} tr`).map(row => [...row.cells].map(cell => cell.innerText));
document.body.textContent = JSON.stringify({
  title: page.title, map: cells('heat-map'), rivals: cells('rivals'), shares: cells('shares'),
  colours: all('#heat-map td').map(cell => getComputedStyle(cell).backgroundColor),
  widths: all('img').map(image => image.naturalWidth), links: all('script, link, a').length,
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth})"></iframe>"""


def shown(folder):
    (folder / "probe.html").write_text(PROBE)
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--allow-file-access-from-files", f"--user-data-dir={folder / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *flags, "--dump-dom", (folder / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    return json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))


@pytest.mark.skipif(BROWSER is None, reason="no browser")
def test_the_page_in_a_narrow_browser(faithful, tmp_path):
    X = pd.read_csv(faithful).rename(columns={"waiting": NAME})
    model = NIGMixture(random_state=0).fit(X)
    share = {"group": NAME, "count": 5, "share": 0.5, "lower": 0.25, "upper": 0.75}
    report = model.summary().to_dict() | {
        "left_out": {NAME: "text"},
        "notes": [NAME] * 20,
        "warnings": [NAME],
        "seed": 0,
        "rivals": [
            {"n_components": 1, "margin": 1.25, "chosen": False},
            {"n_components": 2, "margin": 1.0, "chosen": True},
            {"n_components": 3, "margin": 100.0, "chosen": False},
        ],
        "shares": [share | {"cluster": 0}, share | {"cluster": 1}],
    }
    (tmp_path / "report.html").write_text(
        page([NAME], report, Pictures(model, X, model.labels_, list(X))), "utf-8"
    )
    seen = shown(tmp_path)
    assert seen["title"] == f"Clusters of {NAME}"
    assert seen["map"][0] == ["Cluster", "eruptions", NAME]
    medians = np.array(seen["map"][1:], float)[:, 1:]
    np.testing.assert_allclose(medians, X.groupby(model.labels_).median(), atol=0.1)
    assert seen["colours"][0] != seen["colours"][2]
    assert seen["rivals"][1:] == [
        ["1", "1.25", "a close call"],
        ["2", "1.00", "chosen"],
        ["3", "100+", ""],
    ]
    assert seen["shares"][1] == [NAME, "10", *["50.0%\n25.0–75.0"] * 2]
    assert [width > 500 for width in seen["widths"]] == [True, True]
    assert (seen["links"], seen["overflow"]) == (0, 0)


def test_the_command_writes_a_page_that_stands_alone(results):
    text = (results[0] / "report.html").read_text("utf-8")
    for part in (
        "Clusters of table.csv",
        "größe $",
        "note — text",
        "arcsinh(x / 50)",
        "Rand index",
    ):
        assert part in text
    assert set(re.findall(r'(?:src|href)="(\w+)', text)) == {"data"}


def test_proportions_categories_and_stability_reach_the_page():
    rng, cluster = np.random.default_rng(0), np.arange(600) % 3 == 0
    X = pd.DataFrame(rng.normal(size=(600, 2)) + 9 * cluster[:, None], columns=["a", "b"])
    X["flag"] = (rng.random(600) < np.where(cluster, 0.28, 0.02)).astype(float)
    model = NIGMixture(n_components=2, random_state=0).fit(X)
    stability = Stability(np.array([[1, 0.5], [0.9, 0.4]]), np.array([2, 3]))
    categories = pd.DataFrame({"<kind>": np.where(cluster, "<x>", "y")})
    report = model.summary(stability=stability, categories=categories).to_dict()
    report |= {"left_out": {}, "notes": [], "seed": 0}
    text = page(["t.csv"], report, Pictures(model, X, model.labels_, list(X)))
    for proportion in X["flag"].groupby(model.labels_).mean():
        assert f">{proportion:.2f}</td>" in text
    for part in ("flag (mean)", "&lt;kind&gt;", "&lt;x&gt;", ">unstable<", "1 of 2", "components"):
        assert part in text
    assert "unlikely" not in text
    assert re.findall(r'alt="([^"]*)"', text)[0] == "The discriminant directions"
