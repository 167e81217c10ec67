"""Write a model file of each kind in the current format, and what each must predict for ever.

Run it once when the format's version rises. The folders of released versions never change.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from pyro_nig import NIGClassifier, NIGMixture, Priors, load
from pyro_nig.saving.archive import FORMAT_VERSION
from pyro_nig.storage import save

DATA = Path(__file__).resolve().parents[2] / "examples" / "data"


def main():
    folder = Path(__file__).parent / f"format_{FORMAT_VERSION}"
    folder.mkdir()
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
    }
    expected = {}
    for name, (model, X, cofactor) in models.items():
        model.set_params(random_state=0)
        model.fit(np.arcsinh(X / cofactor) if cofactor else X, crabs["sex"] if X is sizes else None)
        save(model, folder / f"{name}.nig", arcsinh=cofactor)
        rows, loaded = X[5::50], load(folder / f"{name}.nig")
        expected[name] = {
            "columns": list(X.columns) if isinstance(X, pd.DataFrame) else None,
            "rows": np.asarray(rows).tolist(),
            "predict": loaded.predict(rows).tolist(),
            "predict_proba": loaded.predict_proba(rows).tolist(),
            "score_samples": loaded.score_samples(rows).tolist(),
        }
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(case)}" for name, case in expected.items())
    (folder / "expected.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    main()
