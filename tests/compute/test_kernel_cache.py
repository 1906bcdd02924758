"""A cache that is damaged or cannot be written costs a compilation, and the user is told of that."""

import random
import shutil
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import caching

from cstardb_compute.dirac.space_kernels import real_dot
from cstardb_compute.simd import kernel
from cstardb_compute.simd.host import Simd
from support.ensembles import add_with_files, flavour, tuples
from support.jobs import compute

DAMAGES = {
    "empty": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "garbage": lambda data: random.Random(1).randbytes(len(data)),
    "zeros within": lambda data: data[:500] + bytes(len(data[500:1012])) + data[1012:],
}


@pytest.fixture
def is_compiled(monkeypatch):
    """Asks for a kernel as a new process would, checks its answer, and tells whether the cache lacked it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(Path("cache").resolve()))

    def ask():
        simd, x = Simd("float64", 1), np.arange(8.0)
        dispatcher = real_dot._compile(real_dot._register(simd, {}), simd, use_cache=True)
        assert dispatcher((x, x, 8)) == (140.0,)
        return bool(dispatcher.stats.cache_misses)

    return ask


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_damaged_file_is_replaced(is_compiled, ending):
    assert is_compiled()
    (file,) = Path("cache").rglob(f"*.{ending}")
    for damage in DAMAGES.values():
        file.write_bytes(damage(file.read_bytes()))
        assert [is_compiled(), is_compiled()] == [True, False]


def test_a_file_that_cannot_be_replaced_stops_nothing(is_compiled):
    is_compiled()
    (file,) = Path("cache").rglob("*.nbi")
    file.unlink()
    file.mkdir()
    assert is_compiled()


def test_kernels_need_no_writable_folder(is_compiled, monkeypatch):
    def refuse(_):
        raise PermissionError  # To root, no folder is read-only.

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert [is_compiled(), is_compiled()] == [True, True]


def test_ranks_mend_the_cache_together_and_say_that_they_compile(cli, local_catalogue, monkeypatch):
    add_with_files(local_catalogue, 2, flavours=flavour("u"))
    compute(local_catalogue.run_sign, "tiny")
    signs = tuples(local_catalogue, query := "SELECT number, sign, lambda_min FROM v_signs ORDER BY 1")
    (copy := Path("cache", caching._CacheLocator.get_suitable_cache_subpath(kernel.__file__))).mkdir(
        parents=True
    )
    for file in Path(caching.FunctionCache(kernel.kernel).cache_path).glob(f"*{kernel._build_digest()}*.nb?"):
        shutil.copy(file, copy)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(copy.parent.resolve()))
    for file in (*copy.glob("*real_dot*.nbi"), *copy.glob("*real_update*terms1*.nbc")):
        file.write_bytes(DAMAGES["cut short"](file.read_bytes()))
    for job, notices in ((2, 1), (3, 0)):
        outcome = cli("run", "sign", "tiny", "--again", "--ranks", 2)
        assert (outcome.status, outcome.err.count("compiling")) == (0, notices)
        assert ("compiling" in cli("job", "logs", job).out) == bool(notices)
        assert tuples(local_catalogue, query) == signs
