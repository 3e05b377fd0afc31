import pytest

from aoitorch.traces import read_trace


@pytest.fixture
def read(tmp_path):
    def read_content(content, column="rssi", unit="db", missing=(), name="trace.log", where=None):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_trace(path, column, unit, missing, where)

    return read_content
