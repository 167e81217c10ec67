import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture(scope="session")
def format_1():
    return Path(__file__).parent / "format_1"


@pytest.fixture
def edited(format_1, tmp_path):
    """A copy of a saved mixture with some header entries or arrays replaced; None removes one."""

    def edit(header=None, arrays=None):
        with np.load(format_1 / "mixture.nig") as saved:
            members = dict(saved)
        text = json.dumps(json.loads(members.pop("model.json")) | (header or {}))
        with zipfile.ZipFile(tmp_path / "edited.nig", "w") as archive:
            archive.writestr("model.json", text)
            for name, array in (members | (arrays or {})).items():
                if array is not None:
                    np.save(content := io.BytesIO(), array)
                    archive.writestr(f"{name}.npy", content.getvalue())
        return tmp_path / "edited.nig"

    return edit
