"""A full disk, an unusual stderr and a zipped install do not stop a fit."""

import io
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

import pysiqr
from pysiqr._numerics import work

# Drawing data compiles one small kernel, by the same path as all the others.
DRAW = "import pysiqr; print(pysiqr.generate_data(5, seed=1).Y.tolist(), pysiqr.datasets.load_boston().shape)"
NO_ROOM = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)); "
# As on a read-only file system, which root cannot get from permissions.
NO_WRITING = """
import os, sys
def refuse(event, arguments):
    if event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR):
        raise OSError(30, "Read-only file system")
sys.addaudithook(refuse)
"""


def run(program, folder, **environment):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder), "XDG_CACHE_HOME": str(folder)} | environment
    done = subprocess.run([sys.executable, "-c", program], env=environment, cwd=folder, capture_output=True, text=True)
    assert done.stdout == f"{pysiqr.generate_data(5, seed=1).Y.tolist()} {pysiqr.datasets.load_boston().shape}\n", (
        done.stderr
    )
    return "compiling" in done.stderr


def test_a_damaged_cache_is_written_again(tmp_path):
    run(DRAW, tmp_path)
    for pattern in "*.nbi", "*.nbc":
        (file,) = tmp_path.rglob(pattern)
        file.write_bytes(file.read_bytes()[:30])
        assert run(DRAW, tmp_path)
    assert not run(NO_WRITING + DRAW, tmp_path)


@pytest.mark.skipif("NUMBA_CPU_NAME" in os.environ, reason="the processor is already named")
def test_each_processor_has_its_own_files(tmp_path):
    run(DRAW, tmp_path)
    assert run(DRAW, tmp_path, NUMBA_CPU_NAME="generic")
    assert len(list(tmp_path.rglob("*.nbi"))) == 2


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot limit the size of a process's files")
def test_no_room_for_the_cache_and_no_stderr(tmp_path):
    run("import sys; sys.stderr = None; " + NO_ROOM + DRAW, tmp_path)
    assert not list(tmp_path.rglob("*.nbc"))


def test_import_from_a_zip(tmp_path):
    package = Path(pysiqr.__file__).parent
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for file in [*package.rglob("*.py"), *package.rglob("*.csv")]:
            archive.write(file, file.relative_to(package.parent))
    run(
        DRAW + "; 'all.zip' in pysiqr.__file__ or print('not from the zip')",
        tmp_path,
        PYTHONPATH=str(tmp_path / "all.zip"),
    )


class OnlyWrites:
    def write(self, text):
        return len(text)


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("progress", [None, True])
@pytest.mark.parametrize("stream", [OnlyWrites, closed, lambda: None])
def test_unusual_stderr(base, monkeypatch, stream, progress):
    options = {"se_method": "bootstrap", "n_boot": 5, "seed": 1}
    expected = pysiqr.lqr_index(base.y, base.X, **options)
    monkeypatch.setattr(work, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    assert_array_equal(pysiqr.lqr_index(base.y, base.X, progress=progress, **options).se, expected.se)


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {pysiqr.__version__}\n" in (Path(__file__).parents[3] / "CITATION.cff").read_text()
