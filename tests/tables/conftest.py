import pytest

from pyro_nig._tables import ReadOptions, read_table, select_columns


@pytest.fixture(scope="session")
def read(tmp_path_factory):
    """Save text or bytes as a file, and read it."""
    path = tmp_path_factory.mktemp("tables") / "input.csv"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, ReadOptions(**options))

    return read


@pytest.fixture(scope="session")
def load(read):
    """Save text or bytes as a file, read it and select its columns."""

    def load(content, columns=None, truth=None, **options):
        return select_columns(read(content, **options), columns, truth)

    return load
