import os
import sys

import pytest

from pybridge.engines import registry

os.environ.setdefault("MPLBACKEND", "Agg")


def require(name):
    reason = registry.load(name).unavailable()
    if reason and name == "julia" and os.environ.get("PYBRIDGE_REQUIRE_JULIA") == "1":
        pytest.fail(f"Julia is required, but {reason}")
    if reason:
        pytest.skip(f"the {name} engine is not available: {reason}")
    return name


@pytest.fixture(params=registry.NAMES)
def engine(request):
    """Each ODE engine by name."""
    return require(request.param)


@pytest.fixture
def taylor():
    return require("taylor")


@pytest.fixture
def without_heyoka(monkeypatch):
    """Make importing heyoka fail, as it does on macOS and Windows."""
    monkeypatch.setitem(sys.modules, "heyoka", None)


@pytest.fixture(params=["auto", "auto without heyoka", "scipy", "julia"])
def default_engine(request, monkeypatch):
    """Each way in which a call with default options may come to be run."""
    if request.param == "auto without heyoka":
        request.getfixturevalue("without_heyoka")
    name = request.param.split()[0]
    monkeypatch.setenv("PYBRIDGE_ENGINE", name if name == "auto" else require(name))
    return request.param
