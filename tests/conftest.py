import importlib
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """Import ArviZ before the workers start.

    Its first import of a day writes a stamp file, and fails if another process does so at once.
    """
    importlib.import_module("arviz")


def pytest_sessionstart():
    """Tests that build a model with stanli itself need its compiler to start before torch works."""
    importlib.import_module("otstan.stan").start_compiler()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Whatever compiles C++ or reads the reference folder is slow."""
    for item in items:
        if {"cmdstan", "shared"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference posteriors and input cases that lies beside the checkout."""
    folder = ROOT.parent / "shared"
    if not (folder / "cases").is_dir():
        pytest.skip(f"the reference folder {folder} is absent")
    return folder


@pytest.fixture(scope="session")
def stan_models():
    return ROOT / "stan_models"


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep builds out of the user's cache. Setting OTSTAN_CACHE reuses them from run to run."""
    with pytest.MonkeyPatch.context() as patch:
        if not os.environ.get("OTSTAN_CACHE"):
            # Parallel workers share one cache, in the folder that holds each one's own.
            own = tmp_path_factory.getbasetemp()
            run = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
            patch.setenv("OTSTAN_CACHE", str(run / "cache"))
        yield


@pytest.fixture(scope="session")
def cmdstan():
    """CmdStan's folder. Without one the test is skipped, or fails if OTSTAN_REQUIRE_CMDSTAN=1."""
    from otstan.stan.cmdstan import folder

    home = folder()
    if home is None:
        if os.environ.get("OTSTAN_REQUIRE_CMDSTAN") == "1":
            pytest.fail("OTSTAN_REQUIRE_CMDSTAN=1, but CmdStan is not installed")
        pytest.skip("CmdStan is not installed")
    return home


@pytest.fixture
def torch_threads():
    """A count of torch's threads other than one, which is what a job and `make test` set."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield 2
    torch.set_num_threads(before)


@pytest.fixture
def no_cmdstan(monkeypatch):
    """A machine without CmdStan."""
    monkeypatch.setattr("otstan.stan.cmdstan.folder", lambda: None)


@pytest.fixture
def no_compiled_engine(monkeypatch, tmp_path):
    """A machine without BridgeStan's source."""
    monkeypatch.setenv("BRIDGESTAN", str(tmp_path / "no bridgestan"))
