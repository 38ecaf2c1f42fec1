"""Have juliapkg fetch Julia and the packages. Nothing else in pybridge downloads anything."""

from __future__ import annotations

import os
import subprocess
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path

from pybridge.engines.julia import installation

_PROBE_SECONDS = 8


def install() -> None:
    """Install or update, printing juliapkg's progress. Raises OSError with the reason."""
    import juliapkg

    project = Path(installation.project_folder())
    if project.resolve() == (installation.HOME / "julia_env").resolve():
        raise OSError(
            f"juliapkg would overwrite pybridge's own files in {project}. "
            "Set PYTHON_JULIAPKG_PROJECT to the absolute path of another folder."
        )
    if not juliapkg.offline(None):
        _require_network(_download_address())
    try:
        juliapkg.resolve(force=True)
    except Exception as error:  # juliapkg raises bare Exceptions
        cause = str(error)
        if isinstance(error, subprocess.CalledProcessError):  # its own text is a whole script
            cause = error.stderr or "see the message above"
        raise OSError(f"Julia and its packages could not be installed: {cause}.") from error
    if reason := installation.unavailable():
        raise OSError(f"juliapkg finished its work in {project}, yet {reason}.")


def _download_address() -> str:
    from juliapkg.install_julia import _julia_versions_url

    address = os.environ.get("JULIA_PKG_SERVER") or _julia_versions_url
    return address if "://" in address else f"https://{address}"


def _require_network(address: str) -> None:
    """juliapkg sets no timeout, and deletes a working manifest before it needs the network."""
    try:
        request = urllib.request.Request(address, method="HEAD")
        urllib.request.urlopen(request, timeout=_PROBE_SECONDS).close()
    except urllib.error.HTTPError as answer:
        answer.close()  # any answer shows that the server can be reached
    except OSError as error:
        host = urllib.parse.urlsplit(address).hostname  # the address may hold a password
        raise OSError(
            f"Installing Julia needs internet access, but {host} cannot be reached "
            f"({getattr(error, 'reason', error)}). Nothing was changed, and the other engines work "
            "without Julia. Behind a proxy, set HTTPS_PROXY; for a mirror, JULIA_PKG_SERVER."
        ) from None
