import pytest

from jaxsir import read_cases


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, population=100, **options):
        path = tmp_path / "cases.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_cases(path, population=population, **options)

    return write_and_read
