"""Write a model file of each kind in the current format, and what each must predict for ever.

Run ``python -m tests.storage.make_fixtures`` once when the format's version rises. The folders of
released versions never change.
"""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from pyro_nig import NIGHMM, NIGClassifier, NIGMixture, Priors, load, read_fcs
from pyro_nig.storage import save
from pyro_nig.storage.archive import FORMAT_VERSION
from tests.tables.tubes import dyes, tube

DATA = Path(__file__).resolve().parents[2] / "examples" / "data"
ATTRIBUTES = ("weights_", "means_", "coef_", "resolution_", "class_prior_", "transmat_")
CEILINGS = {"eruptions": 4.5, "waiting": 100}


def bent_clusters_in_noise():
    """An arc that needs several components, a blob, and a background of rows over both."""
    rng = np.random.default_rng(0)
    angle = rng.normal(0, 0.8, 1200)
    arc = 10 * np.c_[np.cos(angle), np.sin(angle)] + rng.normal(0, 0.5, (1200, 2))
    return np.r_[arc, rng.normal([-25, 0], 1, (600, 2)), rng.uniform(-60, 60, (200, 2))]


def regimes():
    """A series whose spread switches every 50 rows."""
    spread = np.tile(np.repeat([1.0, 4.0], 50), 2)
    return spread[:, None] * np.random.default_rng(0).standard_t(8, (200, 2))


def tube_of_events():
    """The prepared events of an FCS file, and what its detectors read."""
    with TemporaryDirectory() as scratch:
        (path := Path(scratch) / "tube.fcs").write_bytes(tube(dyes()))
        return read_fcs(path), read_fcs(path, raw=True)


def check_kind(name, model):
    """A case must hold what it is there for, whatever the search has become."""
    if name == "piles":
        assert model._state.scaler.point_masses is not None
    if name == "limits":
        assert model._state.scaler.by_component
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
    by_component = Priors(loc=[[2, 55], [4.5, 80]], weight_concentration=[1, 2])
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
        "limits": (NIGMixture(censoring={"waiting": (50, 85)}), faithful, None),
        "tagged_groups": (NIGMixture(), faithful, None),
        "slopes": (NIGMixture(n_components=2), sizes[["RW", "CL"]], None),
        "shared_slopes": (NIGMixture(n_components=2, slopes="shared"), sizes[["RW", "CL"]], None),
        "stick_breaking": (
            NIGMixture(priors=Priors(weight_prior="dirichlet_process")),
            faithful,
            None,
        ),
        "component_priors": (NIGMixture(priors=by_component), faithful, None),
        "class_prior": (NIGClassifier(1, class_prior={"F": 0.9, "M": 0.1}), sizes, None),
        "hmm": (NIGHMM(2), regimes(), None),
    }
    covariates = {"covariates": crabs[["FL", "sp"]]}
    per_row = {
        "groups": {"groups": np.where(faithful["waiting"] > 65, "late", "early")},
        "tagged_groups": {"groups": pd.cut(faithful["waiting"], [0, 65, np.inf])},
        "slopes": covariates,
        "shared_slopes": covariates,
    }
    expected = {}
    for name, (model, X, cofactor) in models.items():
        model.set_params(random_state=0)
        options, labels = per_row.get(name, {}), [crabs["sex"]] if X is sizes else []
        model.fit(np.arcsinh(X / cofactor) if cofactor else X, *labels, **options)
        check_kind(name, model)
        preparation = events.attrs["preparation"] if X is events else None
        save(model, folder / f"{name}.nig", arcsinh=cofactor, preparation=preparation)
        X = readings if X is events else X
        every = slice(5, None, len(X) // 6)
        rows, loaded = X[every], load(folder / f"{name}.nig")
        covariates = options.get("covariates")
        given = {} if covariates is None else {"covariates": covariates[every].to_dict("list")}
        options = {"groups": options["groups"][every].tolist()} if name == "groups" else given
        expected[name] = {
            "options": options,
            "columns": list(X.columns) if isinstance(X, pd.DataFrame) else None,
            "rows": np.asarray(rows).tolist(),
            "predict": loaded.predict(rows, **options).tolist(),
            "predict_proba": loaded.predict_proba(rows, **options).tolist(),
            "score_samples": loaded.score_samples(rows, **given).tolist(),
            "attributes": {
                key: np.asarray(getattr(loaded, key)).tolist()
                for key in ATTRIBUTES
                if hasattr(loaded, key)
            },
            "groups": list(map(str, getattr(loaded, "groups_", ()))),
        }
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(case)}" for name, case in expected.items())
    (folder / "expected.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    main(Path(__file__).parent / f"format_{FORMAT_VERSION}")
