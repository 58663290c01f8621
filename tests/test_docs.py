"""The docs' examples run, their links lead somewhere, and they name every setting."""

import re
import tomllib
from pathlib import Path

import msgspec
import pytest

from controller.settings import ControllerSettings
from controller.settings.control import ControlSettings, GradientSettings
from controller.settings.scada import ScadaPoint, ScadaSettings
from controller.settings.web import WebhookSettings, WebSettings
from runtime.broker import BrokerSettings
from runtime.settings import load_settings
from simulator.inputs.scenario import REAL_MONEY, Scenario

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    assert capsys.readouterr().out


def test_the_scada_page_has_every_key_and_an_example_that_loads():
    page = ROOT / "docs/scada.md"
    assert msgspec.convert(tomllib.loads(blocks(page, "toml")[0])["scada"], ScadaSettings).points
    for section in (ScadaSettings, ScadaPoint):
        assert all(f"`{key}`" in page.read_text() for key in section.__struct_fields__)


def test_the_example_scenario_loads_and_shows_the_true_defaults(tmp_path):
    demo, full = blocks(ROOT / "docs/bench.md", "toml")
    assert msgspec.convert(tomllib.loads(demo), Scenario) == REAL_MONEY
    (tmp_path / "scenario.toml").write_text(full)
    shown, default = load_settings(tmp_path / "scenario.toml", Scenario), Scenario()
    assert (shown.owners.pv, shown.owners.battery) == (default.owners.pv, default.owners.battery)


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), (page.name, target)
            assert not anchor or anchor in anchors(linked), (page.name, target, anchor)


def test_the_benchmarks_that_are_named_exist():
    named = {name for p in PAGES for name in re.findall(r"-m (benchmarks[\w.]*\w)", p.read_text())}
    assert named
    assert not {name for name in named if not (ROOT / f"{name.replace('.', '/')}.py").exists()}


@pytest.mark.parametrize(
    "section",
    [
        ControllerSettings,
        ControlSettings,
        GradientSettings,
        BrokerSettings,
        WebSettings,
        WebhookSettings,
    ],
)
def test_every_setting_is_documented(section):
    named = set(
        re.findall(r"\w+", " ".join(re.findall("`(.*?)`", (ROOT / "docs/settings.md").read_text())))
    )
    assert {field.name for field in msgspec.structs.fields(section)} <= named
