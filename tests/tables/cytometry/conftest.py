import pytest

from pyro_nig import read_fcs


@pytest.fixture
def frame_of(tmp_path):
    def frame_of(content, *columns, **options):
        (tmp_path / "tube.fcs").write_bytes(content)
        return read_fcs(tmp_path / "tube.fcs", *columns, **options)

    return frame_of
