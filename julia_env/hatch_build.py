"""Put the Julia files inside the wheel's package, where juliapkg looks for them."""

from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class JuliaFiles(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        # An editable install uses the checkout's files, and juliapkg refuses a second copy.
        if version != "editable":
            for name in ("juliapkg.json", "julia_env/Project.toml", "julia_env/src"):
                build_data["force_include"][name] = f"pybridge/{name}"
