"""A cache of kernels that is damaged, or read-only."""

import tempfile

import pytest

from gptr_ros.kernels import warmup
from gptr_ros.kernels.compiled import Kernel


def doubled(value: float) -> float:
    return 2 * value


@pytest.fixture
def cached(tmp_path, monkeypatch):
    monkeypatch.setenv("GPTR_CACHE", str(tmp_path))
    monkeypatch.setattr(warmup, "cache_folder", warmup.cache_folder.__wrapped__)
    assert Kernel(doubled)(1.0) == 2
    return tmp_path


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_file_is_written_anew(cached, pattern):
    (path,) = cached.rglob(pattern)
    data = path.read_bytes()
    for damaged in b"", data[: len(data) // 2], data[:100] + bytes(500) + data[600:]:
        path.write_bytes(damaged)
        assert not Kernel(doubled).load(may_compile=False)
        assert Kernel(doubled)(2.0) == 4 and Kernel(doubled).load(may_compile=False)


def test_a_read_only_cache_is_used(cached, monkeypatch):
    def temporary_file(dir, create=tempfile.TemporaryFile):  # permissions do not bind root
        if str(dir).startswith(str(cached)):
            raise PermissionError
        return create(dir=dir)

    monkeypatch.setattr(tempfile, "TemporaryFile", temporary_file)
    assert warmup.cache_folder() != cached and Kernel(doubled).load(may_compile=False)
