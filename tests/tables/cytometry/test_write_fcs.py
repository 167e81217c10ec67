import io

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pyro_nig._tables.cytometry.writing import write_fcs
from tests.tables.tubes import dyes, fcs, tube

flowio = pytest.importorskip("flowio")


def test_values_and_keywords_are_unchanged(read, tmp_path):
    keywords = {"$P2G": 3.67, "$TIMESTEP": 0.01, "$P2TYPE": "x", "$OP": "Zoë/lab", "MY KEY": "1/2"}
    table = read(content := tube(dyes(), keywords=keywords))
    original = flowio.FlowData(io.BytesIO(content))
    write_fcs(tmp_path / "new.fcs", table, "cluster", labels := np.arange(300) % 3)
    written = flowio.FlowData(str(tmp_path / "new.fcs"))
    events = np.reshape(written.events, (300, 6))
    assert_array_equal(events, np.c_[np.reshape(original.events, (300, 5)), labels])
    assert written.pnn_labels == [*original.pnn_labels, "cluster"]
    again = read((tmp_path / "new.fcs").read_bytes()).keywords
    changed = {key for key, value in table.keywords.items() if again.get(key) != value}
    assert changed == {"$PAR", "$BEGINDATA", "$ENDDATA"}


def test_log_amplified_integers_keep_their_linear_values(read, tmp_path):
    stored = np.array([[0, 5], [512, 2**24 + 1], [1023, 9]], "<u4")
    keywords = {"$DATATYPE": "I", "$P1E": "4,0", "$P1R": 1024, "$P2R": 2**32}
    table = read(fcs(stored, ["FL1-H", "cluster"], keywords, data=stored.tobytes()))
    with pytest.warns(UserWarning, match="rounds 'cluster' to 7 digits"):
        write_fcs(tmp_path / "new.fcs", table, "cluster", np.array(["T", "B", "T"]))
    again = read((tmp_path / "new.fcs").read_bytes())
    assert_allclose(again.columns[0], [1, 100, 10 ** (4 * 1023 / 1024)], rtol=1e-7)
    assert (again.names[2], again.columns[2].tolist()) == ("cluster_2", [1, 0, 1])
    wanted = {"$P1R": "10000", "$P1D": "Logarithmic,4,1", "CLUSTER_2 LABELS": "0=B; 1=T"}
    assert wanted.items() <= again.keywords.items()
