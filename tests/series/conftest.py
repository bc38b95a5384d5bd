import pytest
from structlog.testing import capture_logs


@pytest.fixture
def write(tmp_path):
    def write_file(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write_file


@pytest.fixture
def notes():
    """Gives what the readers have remarked so far."""
    with capture_logs() as logs:
        yield lambda: "\n".join(each["event"] for each in logs)
