import functools
import importlib.machinery
import json
import sys
import zipfile
from pathlib import Path
from unittest import mock

import msgspec
import pytest

from edge.device import Command
from protocol.messages import Telemetry, decode, encode

RELEASES = [Path(__file__).with_name(commit) for commit in ("be84d26", "1da2ac4")]
RELEASE = RELEASES[0]
"""The first, which other folders' tests use too."""

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def pinned(*patterns):
    """Every release's files of a kind, as the parameters of a test."""
    paths = [path for each in RELEASES for pattern in patterns for path in each.glob(pattern)]
    assert paths, patterns
    return [pytest.param(p, id=str(p.relative_to(RELEASE.parent))) for p in sorted(paths)]


def recorded(path):
    return json.loads(path.read_text())


def recorded_lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def unpack_gateway(release, folder):
    (wheel,) = release.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder)
    return folder


@functools.cache
def released_modules(release):
    """A release's gateway, imported from its wheel beside this commit's."""

    def ours():
        return [name for name in sys.modules if name.partition(".")[0] in ("edge", "protocol")]

    (wheel,) = release.glob("*.whl")
    present = {name: sys.modules.pop(name) for name in ours()}
    finders = [importlib.machinery.BuiltinImporter, importlib.machinery.PathFinder]
    try:
        with mock.patch.multiple(sys, path=[str(wheel), *sys.path], meta_path=finders):
            importlib.import_module("edge.agent")
            for name in ("Incentive", "Telemetry"):  # Their annotations are resolved at first use.
                msgspec.json.Decoder(getattr(sys.modules["protocol.messages"], name))
    finally:
        theirs = {name: sys.modules.pop(name) for name in ours()}
        sys.modules.update(present)
    return theirs


class ReleasedAgent:
    """A release's own agent, by default the first's, which hears and is heard through JSON."""

    def __init__(self, settings, nameplate, *, release=RELEASE, **options):
        old = released_modules(release)
        self._incentive = old["protocol.messages"].Incentive
        known = {name: getattr(settings, name) for name in ("name", "kind", "v_min_pu", "v_max_pu")}
        cost = {name: getattr(settings.cost, name) for name in ("a", "b", "c", "wear")}
        cost = old["edge.settings"].CostSettings(**cost)
        settings = old["edge.settings"].DeviceSettings(**known, address="simulated", cost=cost)
        self._agent = old["edge.agent"].Agent(settings, nameplate, **options)

    def report(self, *arguments):
        telemetry, command = self._agent.report(*arguments)
        return decode(encode(telemetry), Telemetry), _command(command)

    def respond(self, incentive, now_s):
        return _command(self._agent.respond(decode(encode(incentive), self._incentive), now_s))


def _command(old):
    return old and Command(**msgspec.structs.asdict(old))
