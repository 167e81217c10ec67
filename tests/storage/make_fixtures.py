"""Write a model file of each kind in the current format, and what each must predict for ever.

Run ``python -m tests.storage.make_fixtures`` once when the format's version rises. The folders of
released versions never change.
"""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from pyro_nig import NIGClassifier, NIGMixture, Priors, load, read_fcs
from pyro_nig.storage import save
from pyro_nig.storage.archive import FORMAT_VERSION
from tests.tables.tubes import dyes, tube

DATA = Path(__file__).resolve().parents[2] / "examples" / "data"
CEILINGS = {"eruptions": 4.5, "waiting": 100}


def bent_clusters_in_noise():
    """An arc that needs several components, a blob, and rows strewn over both."""
    rng = np.random.default_rng(0)
    angle = rng.normal(0, 0.8, 1200)
    arc = 10 * np.c_[np.cos(angle), np.sin(angle)] + rng.normal(0, 0.5, (1200, 2))
    return np.r_[arc, rng.normal([-25, 0], 1, (600, 2)), rng.uniform(-60, 60, (200, 2))]


def tube_of_events():
    """The prepared events of an FCS file, and what its detectors read."""
    with TemporaryDirectory() as scratch:
        (path := Path(scratch) / "tube.fcs").write_bytes(tube(dyes()))
        return read_fcs(path), read_fcs(path, raw=True)


def check_kind(name, model):
    """A case must hold what it is there for, whatever the search has become."""
    if name == "piles":
        assert model._state.scaler.point_masses is not None
    if name == "union":
        owners = model.component_clusters_
        assert owners.min() == -1, owners
        assert (owners >= 0).sum() > model.n_components_, owners


def main(folder):
    folder.mkdir()
    events, readings = tube_of_events()
    faithful, crabs = (pd.read_csv(DATA / f"{name}.csv") for name in ("faithful", "crabs"))
    sizes, eruptions = crabs[["FL", "RW", "CL"]], faithful[["eruptions"]].to_numpy()
    priors = Priors(loc=[3, 70], tail_loc=2.0)
    models = {
        "mixture": (NIGMixture(covariance_type="full", skew=True, priors=priors), faithful, None),
        "diagonal": (NIGMixture(covariance_type="diag", skew=False), faithful, None),
        "paper": (NIGMixture(2, preset="paper", tol=1e-4), faithful, None),
        "univariate": (NIGMixture(2, preset="paper", tol=1e-4), eruptions, None),
        "arcsinh": (NIGMixture(), faithful, 5.0),
        "classifier": (NIGClassifier(n_components=[2, 1]), sizes, None),
        "factor": (NIGMixture(n_factors=2, skew=True), crabs[["FL", "RW", "CL", "CW", "BD"]], None),
        "factor_classifier": (NIGClassifier(1, n_factors=1), sizes, None),
        "groups": (NIGMixture(), faithful, None),
        "piles": (NIGMixture(), faithful.clip(upper=pd.Series(CEILINGS), axis=1), None),
        "union": (NIGMixture(), bent_clusters_in_noise(), None),
        "preparation": (NIGMixture(), events, None),
    }
    expected = {}
    for name, (model, X, cofactor) in models.items():
        model.set_params(random_state=0)
        groups = np.where(faithful["waiting"] > 65, "late", "early") if name == "groups" else None
        options = {} if groups is None else {"groups": groups}
        labels = crabs["sex"] if X is sizes else None
        model.fit(np.arcsinh(X / cofactor) if cofactor else X, labels, **options)
        check_kind(name, model)
        preparation = events.attrs["preparation"] if X is events else None
        save(model, folder / f"{name}.nig", arcsinh=cofactor, preparation=preparation)
        X = readings if X is events else X
        every = slice(5, None, len(X) // 6)
        rows, loaded = X[every], load(folder / f"{name}.nig")
        options = {key: value[every].tolist() for key, value in options.items()}
        expected[name] = {
            "options": options,
            "columns": list(X.columns) if isinstance(X, pd.DataFrame) else None,
            "rows": np.asarray(rows).tolist(),
            "predict": loaded.predict(rows, **options).tolist(),
            "predict_proba": loaded.predict_proba(rows, **options).tolist(),
            "score_samples": loaded.score_samples(rows).tolist(),
        }
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(case)}" for name, case in expected.items())
    (folder / "expected.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    main(Path(__file__).parent / f"format_{FORMAT_VERSION}")
