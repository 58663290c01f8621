"""Brings the packages that a gateway needs into its wheel, or its source archive."""

from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class GatewayPackages(BuildHookInterface):
    def initialize(self, version: str, build_data: dict) -> None:
        here = Path(self.root)
        source = here if (here / "PKG-INFO").exists() else here.parents[1]
        for package in ("edge", "protocol", "runtime"):
            build_data["force_include"][str(source / package)] = package
