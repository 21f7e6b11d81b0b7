"""Compilation, the cache, and other builds of BLAS."""

import ctypes
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sere
from sere._monte_carlo.clustered import self_test
from sere._numerics import blas, jit
from sere._numerics.threads import clock

SIMULATE = """
import sere
net = sere.Network.from_gains(
    1e-9 + 1e-9 * (__import__("numpy").arange(50 * 150).reshape(50, 150) % 17),
    user_subnetwork=[0] * 30 + [1] * 20, station_subnetwork=[0] * 90 + [1] * 60,
)
print(sere.simulate(net, 2).rate.tobytes().hex(), sere.estimate(net, "sere").rate.tobytes().hex())
"""


def python(code, folder, before=(), **variables):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")} | variables
    command = [*before, sys.executable, "-c", code]
    return subprocess.check_output(command, text=True, cwd=folder, env=environment)


def copy_of_the_package(folder):
    package = folder / "sere"
    shutil.copytree(Path(sere.__file__).parent, package, ignore=shutil.ignore_patterns("__py*"))
    return package


@pytest.mark.slow
def test_the_process_that_compiles_and_one_that_loads_agree(tmp_path):
    compiling = python(SIMULATE, tmp_path)
    written = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}
    assert python(SIMULATE, tmp_path) == compiling
    assert written
    assert written == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}


def test_a_change_to_a_called_kernel_reaches_its_cached_caller(tmp_path):
    package = copy_of_the_package(tmp_path)
    head = "from sere._numerics.jit import kernel\n"
    (package / "caller.py").write_text(
        f"{head}from sere.called import inner\n@kernel\ndef outer():\n    return inner()\n"
    )
    for value in ("1", "2"):
        (package / "called.py").write_text(f"{head}@kernel\ndef inner():\n    return {value}\n")
        shutil.rmtree(package / "__pycache__", ignore_errors=True)  # Python's, not Numba's
        assert python("from sere.caller import outer; print(outer())", tmp_path).strip() == value
    assert len(list(tmp_path.rglob("*.nbc"))) == 1  # the outdated one is gone


EDITED = """
from typing import NamedTuple
from sere._numerics.jit import {kind} as compiled, kernel
from sere import plain
class Pair(NamedTuple):
    {fields}
{above}
@compiled
def inner():
    "{docstring}"
    return plain.C
@kernel
def outer(pair):
    return pair.a + inner()
"""


@pytest.mark.slow
def test_only_an_edit_that_can_change_a_kernel_compiles_it_again(tmp_path):
    package = copy_of_the_package(tmp_path)
    text = {"kind": "kernel", "fields": "a: int; b: int", "above": "", "docstring": "Old."}
    ask = "import sys, sere.user as u; sys.stderr = sys.stdout; print(u.outer(u.Pair(10, 20)))"

    def after(plain="C = 1", **edits):
        text.update(edits)
        (package / "user.py").write_text(EDITED.format(**text))
        (package / "plain.py").write_text(plain)
        *announced, result = python(ask, tmp_path, PYTHONDONTWRITEBYTECODE="1").splitlines()
        return bool(announced), int(result)

    assert after() == (True, 11)
    harmless = {"above": "# A comment.\ndef unrelated(): ...", "docstring": "New."}
    assert after("D = 5\nC = 1", **harmless) == (False, 11)
    assert after(fields="b: int; a: int") == (True, 21)
    assert after(kind="exact_kernel") == (True, 21)
    assert after("C = 2") == (True, 22)


CONSTANT = "from sere._numerics.jit import kernel\nC = {}\n@kernel\ndef get():\n    return C\n"


@pytest.mark.parametrize("is_imported_first", [True, False])
@pytest.mark.slow
def test_a_process_that_outlives_an_upgrade_spoils_no_entry(tmp_path, is_imported_first):
    path = copy_of_the_package(tmp_path) / "user.py"
    path.write_text(CONSTANT.format(1))
    first = "import sere.user" if is_imported_first else "import sere"
    upgrade = f"open({str(path)!r}, 'w').write({CONSTANT.format(22)!r})"
    ask = "from sere.user import get; print(get())"
    assert int(python(f"{first}\n{upgrade}\n{ask}", tmp_path)) == (1 if is_imported_first else 22)
    for value in (22, 1):
        path.write_text(CONSTANT.format(value))
        assert int(python(ask, tmp_path)) == value


SUM = """
import sys, numpy as np
from sere._numerics.jit import summed
sys.stderr = sys.stdout
print(summed(np.arange(5.0)))
"""


@pytest.mark.slow
def test_a_damaged_entry_is_compiled_again(tmp_path):
    assert python(SUM, tmp_path).startswith("Compiling")
    (entry,) = tmp_path.rglob("*.nbc")
    whole = entry.read_bytes()
    flipped = bytearray(whole)
    flipped[len(whole) // 3] ^= 4
    for damaged in (flipped, whole[:-9]):
        entry.write_bytes(damaged)
        printed = python(SUM, tmp_path).splitlines()
        assert (printed[0].split()[0], printed[1:]) == ("Compiling", ["10.0"])
    assert python(SUM, tmp_path) == "10.0\n"
    assert len(str(entry.relative_to(tmp_path / "cache"))) < 50  # Windows allows 260 in all


@pytest.mark.skipif(sys.platform != "linux", reason="gives up root's right to write anywhere")
@pytest.mark.parametrize("chosen", ["", "mine"], ids=["by default", "with NUMBA_CACHE_DIR"])
@pytest.mark.slow
def test_kernels_in_a_read_only_install_serve_another_user(tmp_path, chosen):
    package = copy_of_the_package(tmp_path)
    assert python(SUM, tmp_path, NUMBA_CACHE_DIR="").startswith("Compiling")
    other = {"NUMBA_CACHE_DIR": chosen, "XDG_CACHE_HOME": str(tmp_path / "home")}
    as_a_user = [] if os.getuid() else ["setpriv", "--bounding-set=-dac_override"]
    subprocess.run(["chmod", "-R", "a-w", package], check=True)
    try:
        assert python(SUM, tmp_path, as_a_user, **other) == "10.0\n"
        python(SUM.replace("5.0", "5"), tmp_path, as_a_user, **other)
    finally:
        subprocess.run(["chmod", "-R", "u+w", package], check=True)
    assert len(list((tmp_path / (chosen or "home")).rglob("*.nbc"))) == 1  # what it lacked


@pytest.mark.parametrize(
    "change",
    [
        "del numba.core.codegen.JITCodeLibrary",
        "del numba.core.compiler.CompileResult._reduce",
        "import sere._numerics.compiling.libraries as ours; del ours.Linkage",
    ],
    ids=["a class is gone", "saving fails", "compiling fails"],
)
@pytest.mark.slow
def test_with_a_numba_that_cannot_be_hooked_the_rates_stay(tmp_path, change):
    code = f"""
import sys, numba.core.codegen, numba.core.compiler
from numba.core.registry import cpu_target
cpu_target.target_context
sys.stderr = sys.stdout
{change}
import sere
net = sere.Network.random(2, 6, 60)
print(sere.estimate(net, "sere").rate.mean(), sere.simulate(net, 2).rate.mean())
"""
    printed, net = python(code, tmp_path), sere.Network.random(2, 6, 60)
    assert printed.count("RuntimeWarning: SERE cannot keep its kernels") == 1
    expected = sere.estimate(net, "sere").rate.mean(), sere.simulate(net, 2).rate.mean()
    assert_allclose(list(map(float, printed.split()[-2:])), expected, rtol=1e-5)


def test_a_kernels_own_mistake_is_not_blamed_on_numba():
    with pytest.raises(numba.TypingError, match="nothing"):
        jit.kernel(lambda values: values.nothing)(np.ones(1))


@pytest.mark.slow
def test_checked_and_unchecked_kernels_are_kept_apart(tmp_path):
    code = """
import numpy as np
from sere._propagation.gains import _multiply
try:
    _multiply(np.ones((9, 9))[:2], np.ones(9), np.ones(3))
except IndexError:
    print("checked")
"""
    for setting in ("0", "1", "0", "1"):
        assert bool(python(code, tmp_path, NUMBA_BOUNDSCHECK=setting)) == (setting == "1")


@pytest.mark.slow
def test_kernels_compile_even_where_the_users_own_jit_is_off(tmp_path):
    code = "import sere; print(sere.estimate(sere.Network.random(2, 6, 60), 'sere').rate.mean())"
    expected = sere.estimate(sere.Network.random(2, 6, 60), "sere").rate.mean()
    assert float(python(code, tmp_path, NUMBA_DISABLE_JIT="1")) == expected


def test_blas_gets_its_threads_back_whichever_thread_leaves_last(tmp_path):
    code = """
import threading, scipy.linalg
from threadpoolctl import threadpool_info
from sere._numerics.threads import single_threaded_blas
counts = lambda: [one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"]
before, inside, first_has_left = counts(), threading.Event(), threading.Event()
def second():
    with single_threaded_blas():
        inside.set()
        first_has_left.wait()
        print(set(counts()) == {1})
with single_threaded_blas():
    (thread := threading.Thread(target=second)).start()
    inside.wait()
first_has_left.set()
thread.join()
print(counts() == before, max(before))
"""
    held, restored, threads = python(code, tmp_path, OPENBLAS_NUM_THREADS="2").split()
    assert (held, restored) == ("True", "True")
    if threads == "1":
        pytest.skip("BLAS has one thread here anyway")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_kernels_work_with_64_bit_integers(dtype):
    """NumPy's wheels bring such an OpenBLAS."""
    libraries = list(Path(np.__file__).parents[1].glob("numpy.libs/libscipy_openblas64_*"))
    if not libraries:
        pytest.skip("this NumPy has no OpenBLAS with 64-bit integers")
    library = ctypes.CDLL(str(libraries[0]))
    routines = [getattr(library, f"scipy_{name}_64_") for name in blas.names(dtype is np.float32)]
    addresses = [ctypes.cast(routine, ctypes.c_void_p).value for routine in routines]
    assert self_test.agrees_with_numpy(np.array(addresses, np.uintp), dtype)


def test_monte_carlo_does_without_a_blas_that_it_cannot_call(monkeypatch):
    net = sere.Network.random(2, 3, 40)
    direct = sere.simulate(net, 3)
    monkeypatch.setattr(blas, "routines", lambda single: getattr(blas, "no_such_routine"))  # noqa: B009
    self_test.blas_works.cache_clear()
    try:
        with pytest.warns(RuntimeWarning, match="slower"):
            assert_allclose(sere.simulate(net, 3).rate, direct.rate, rtol=1e-4)
    finally:
        self_test.blas_works.cache_clear()


def test_compiling_is_off_the_clock_that_times_cells(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    @jit.kernel
    def doubled(values):
        return 2 * values

    on_the_clock, in_all = clock(), time.thread_time()
    assert doubled(np.ones(1)) == 2
    assert clock() - on_the_clock < (time.thread_time() - in_all) / 2
