"""`doctor --install` with BridgeStan's real downloader and make, and a stand-in for its release."""

import io
import shutil
import sys
import tarfile
import urllib.error
import urllib.request
import warnings

import bridgestan.compile
import numpy.random.mtrand
import pytest
from bridgestan import download

from otstan.cli import main
from otstan.errors import ProgramError
from otstan.stan import compiled, doctor
from otstan.stan.program import Program

MAKEFILE = """
STANC ?= bin/stanc
%_model.so: %.stan $(STANC)
\t@test -z "$$BAD_COMPILER" || { echo "error: no such template" >&2; exit 1; }
\tcp $< $@
$(STANC):
\t@test -z "$$NO_STANC" || { echo "curl: (6) no such host" >&2; exit 6; }
\tmkdir bin && touch $@
"""
BUILT = doctor._built
needs_make = pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")


@pytest.fixture
def downloads(monkeypatch, tmp_path):
    """A machine that has tools but no BridgeStan, and the addresses that it has asked for."""
    asked, name = [], download.CURRENT_BRIDGESTAN.name
    with tarfile.open(tmp_path / "release.tar", "w") as release:
        for file, text in (("Makefile", MAKEFILE), ("large", 9999 * "x")):
            entry = tarfile.TarInfo(f"{name}/{file}")
            entry.size = len(text)
            release.addfile(entry, io.BytesIO(text.encode()))

    def retrieve(url, filename):
        asked.append(url)
        return tmp_path / "release.tar", None

    monkeypatch.setattr(urllib.request, "urlretrieve", retrieve)
    monkeypatch.setattr(download, "sleep", lambda seconds: None)
    for module in (download, bridgestan.compile):
        monkeypatch.setattr(module, "HOME_BRIDGESTAN", tmp_path / "home")
        monkeypatch.setattr(module, "CURRENT_BRIDGESTAN", tmp_path / "home" / name)
    for variable in ("BRIDGESTAN", "STANC", "MAKE"):
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setenv("CXX", sys.executable)
    monkeypatch.setenv("OTSTAN_CACHE", str(tmp_path / "cache"))
    return asked


@pytest.fixture
def install(downloads, monkeypatch, capsys):
    """The command. The stand-in builds no real library, so the embedded engine answers for it."""
    monkeypatch.setattr(doctor, "_built", lambda program, engine: BUILT(program, "embedded"))
    return lambda: (main(["doctor", "--install"]), *capsys.readouterr())


@needs_make
def test_it_downloads_once_and_builds_every_time(install, downloads, monkeypatch):
    for _ in range(2):
        status, out, _ = install()
        assert status == 0 and "compiled engine  yes" in out
    assert len(downloads) == 1 and f"bridgestan-{bridgestan.__version__}" in downloads[0]
    monkeypatch.setenv("BAD_COMPILER", "1")
    status, out, error = install()
    assert (status, out) == (2, "") and "no such template" in error and "curl" not in error


@needs_make
def test_a_wrong_density_fails(install, monkeypatch):
    wrong = Program("wrong", "parameters { real x; } model { target += -3 * x; }")
    monkeypatch.setattr(doctor, "_built", lambda program, engine: BUILT(wrong, "embedded"))
    status, _, error = install()
    assert status == 2 and "compiled engine gives a wrong density" in error


@needs_make
@pytest.mark.parametrize(
    ("variable", "words"),
    [("MAKE", "make is not"), ("CXX", "no C++ compiler"), ("BRIDGESTAN", "unset it")],
)
def test_nothing_is_downloaded_in_vain(install, downloads, monkeypatch, variable, words):
    monkeypatch.setenv(variable, "absent")
    status, _, error = install()
    assert status == 2 and words in error and not downloads


@needs_make
@pytest.mark.parametrize("failure", [urllib.error.URLError("no route"), OSError("no route")])
def test_a_failed_download(install, monkeypatch, failure):
    def retrieve(url, filename):
        raise failure

    monkeypatch.setattr(urllib.request, "urlretrieve", retrieve)
    status, _, error = install()
    assert status == 2 and "no route" in error and "set BRIDGESTAN" in error


@needs_make
def test_a_half_unpacked_source_is_downloaded_again(install, downloads, tmp_path):
    release = tmp_path / "release.tar"
    whole = release.read_bytes()
    release.write_bytes(whole[:5000])
    assert install()[0] == 2
    release.write_bytes(whole)
    assert install()[0] == 0 and len(downloads) == 2


@needs_make
def test_only_the_command_lets_make_download_stanc(install, monkeypatch):
    monkeypatch.setenv("NO_STANC", "1")
    status, _, error = install()
    assert status == 2 and "no such host" in error and "set STANC" in error
    monkeypatch.delenv("NO_STANC")
    with pytest.raises(ProgramError, match="stanc.*otstan doctor --install"):
        compiled.library("any")
    assert not (compiled.source_folder() / "bin").exists()
    monkeypatch.setenv("STANC", sys.executable)
    assert not compiled.missing()
    monkeypatch.delenv("STANC")
    (compiled.source_folder() / "make").mkdir()
    (compiled.source_folder() / "make" / "local").write_text(f"STANC := {sys.executable}\n")
    assert not compiled.missing()


def test_nothing_else_downloads_even_on_windows(downloads, load, monkeypatch):
    text = "parameters { real x; } model { target += -x ^ 2; }"
    monkeypatch.setattr(bridgestan.compile, "IS_WINDOWS", True)
    monkeypatch.setattr(bridgestan.compile, "WINDOWS_PATH_SET", False)
    monkeypatch.setenv("PATH", "")
    assert main(["doctor"]) == 0 and load(text).dim == 1
    with pytest.raises(ProgramError, match="otstan doctor --install.*BRIDGESTAN"):
        load(text, engine="compiled")
    assert not downloads
    # The user's own calls of BridgeStan do as they would without otstan.
    with warnings.catch_warnings(action="ignore"):
        bridgestan.compile.windows_dll_path_setup()
    assert downloads


@pytest.mark.filterwarnings("ignore")
def test_a_library_that_lacks_a_function_names_the_cure(downloads):
    with pytest.raises(ProgramError, match="older than bridgestan.*doctor --install"):
        with compiled.loading():
            bridgestan.StanModel(numpy.random.mtrand.__file__)
