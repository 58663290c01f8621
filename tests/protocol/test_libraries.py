"""A library's next release must not break an installation."""

import ast
import importlib
import re
import tomllib
from pathlib import Path

import aiomqtt
import paho.mqtt.client
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).parents[2]
PRIVATELY_USED = {"aiomqtt", "numba", "paho-mqtt", "pandapower"}


@pytest.mark.parametrize("path", ["pyproject.toml", "deploy/edge/pyproject.toml"])
def test_unstable_libraries_are_held_to_the_tested_minor_version(path):
    pins = re.findall(r"(?m)^(\S+)==(\S+)$", (ROOT / "constraints.txt").read_text())
    tested = {canonicalize_name(name): Version(version) for name, version in pins}
    project = tomllib.loads((ROOT / path).read_text())["project"]
    groups = project.get("optional-dependencies", {}) | {"dev": [], "": project["dependencies"]}
    for each in (Requirement(line) for group in groups.values() for line in group):
        version = tested[name := canonicalize_name(each.name)]
        assert version in each.specifier, each
        if version.major == 0 or name in PRIVATELY_USED:
            bounds = {bound.operator: Version(bound.version).release for bound in each.specifier}
            assert bounds[">="][:2] == (version.major, version.minor), each
            assert bounds.get("<") == (version.major, version.minor + 1), each


def private_uses(path):
    """Those of the libraries' private names that a file reaches for, or may inherit."""
    folders = [Path(each.__file__).parent for each in (aiomqtt, paho.mqtt.client)]
    text = "".join(file.read_text() for folder in folders for file in folder.glob("*.py"))
    private = set(re.findall(r"(?:\.|def |class |\n)(_[A-Za-z]\w*)", text))
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    classes = [each for each in vars(module).values() if isinstance(each, type)]
    heir = any(
        base.__module__.startswith(("aiomqtt", "paho")) and not issubclass(base, Exception)
        for each in classes
        if each.__module__ == module.__name__
        for base in each.__mro__
    )
    names = set()
    for node in ast.walk(ast.parse(path.read_text())):
        match node:
            case ast.Attribute(value=ast.Name(id="self")) | ast.FunctionDef() if not heir:
                pass
            case ast.Attribute(attr=name) | ast.keyword(arg=name) | ast.Constant(value=name):
                names.add(name)
            case ast.FunctionDef(name=name) | ast.alias(name=name):
                names.add(name)
    return names & private


def test_the_gateway_uses_no_private_member_of_paho_or_aiomqtt():
    short_cut = private_uses(ROOT / "controller/batched_mqtt.py")
    assert short_cut == {"_client", "_packet_queue", "_sock_recv"}
    for path in (*ROOT.glob("edge/**/*.py"), *ROOT.glob("protocol/**/*.py")):
        assert path.stem == "__main__" or not private_uses(path), path
