"""The shipped Prometheus rules, run by promtool on a real controller's metrics."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import aiohttp
import pytest
from prometheus_client.parser import text_string_to_metric_families

from controller.settings.web import WebSettings
from controller.web.server import serving_web
from tests.web.rig import Field, midday

RULES = Path(__file__).parents[2] / "deploy/prometheus/rules.yml"
MINUTES = 10  # of each half of a story

pytestmark = pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool")


async def scrape(web):
    async with aiohttp.ClientSession() as client, client.get(f"{web.url}metrics") as response:
        families = text_string_to_metric_families(await response.text())
    return {
        (sample.name, *sample.labels.items()): sample.value
        for family in families
        for sample in family.samples
    }


async def scrapes(field):
    """What a controller exports in each of several conditions."""
    first, second, found = field.service(), field.service(), {"dead": {}}
    async with (
        serving_web(first.view, first, WebSettings(port=0)) as web,
        serving_web(second.view, second, WebSettings(port=0)) as standby,
    ):
        found["no broker"] = await scrape(web)
        async with field.run(first):
            await field.step(20)
            async with field.run(second):
                await field.step(2)
                found["well"], found["standby"] = await scrape(web), await scrape(standby)
            for kind in ("bid_file", "overload"):
                first.set_alarm(kind, "It is so.")
            await field.step()
            found["alarmed"] = await scrape(web)
            first.acknowledge([each.id for each in first.view.standing_alarms], "ada")
            found["acknowledged"] = await scrape(web)
            for kind in list(first.view.alarms):
                first.set_alarm(kind, None)
            field.unreachable = {device.name for device in field.trial.grid.devices}
            await field.step(5)
            found["blind"] = await scrape(web)
    unmet = ("feederflex_alarm", ("feeder", "north"), ("kind", "order_unmet"))
    found["disobeyed"] = found["well"] | {unmet: 1}
    found["late"] = found["well"] | {("feederflex_missed_ticks_total", ("feeder", "north")): 9}
    return found


def series(instance, before, after):
    halves = [each | {("up",): int(bool(each))} for each in (before, after)]
    for name, *labels in halves[0] | halves[1]:
        values = (half.get((name, *labels)) for half in halves)
        pairs = [*labels, ("job", "feederflex"), ("instance", instance)]
        yield {
            "series": name + "{" + ",".join(f'{key}="{text}"' for key, text in pairs) + "}",
            "values": " ".join(
                f"stale _x{MINUTES}" if value is None else f"{value}x{MINUTES}" for value in values
            ),
        }


# What happens to each controller of one feeder, and the alerts that then fire.
STORIES = [
    ([("well", "well"), ("standby", "standby")], []),
    ([("well", "dead")], ["ControllerDown", "NotSteered", "Absent"]),
    ([("dead", "dead")], ["ControllerDown", "Absent"]),
    ([("well", "dead"), ("standby", "well")], ["ControllerDown"]),
    ([("well", "dead"), ("standby", "standby")], ["ControllerDown", "NotSteered"]),
    ([("well", "well"), ("standby", "well")], ["SteeredTwice"]),
    ([("well", "no broker")], ["NotSteered", "Unhealthy"]),
    ([("well", "blind")], ["VoltageUnknown", "Alarm"]),
    ([("well", "alarmed")], ["LimitBroken", "Alarm"]),
    ([("well", "acknowledged")], ["LimitBroken"]),
    ([("well", "disobeyed")], ["LimitBroken"]),
    ([("well", "late")], ["RunningLate"]),
]


def case(story, alerts, found):
    firing = {
        "expr": 'group by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": f"{2 * MINUTES - 2}m",
        "exp_samples": [{"labels": f'{{alertname="Feederflex{a}"}}', "value": 1} for a in alerts],
    }
    inputs = [series(f"host-{k}", *map(found.get, states)) for k, states in enumerate(story)]
    return {
        "name": str(story),
        "interval": "1m",
        "input_series": [one for each in inputs for one in each],
        "promql_expr_test": [firing],
    }


def check(cases, folder, every="1m"):
    suite = {"rule_files": [str(RULES)], "evaluation_interval": every, "tests": cases}
    (folder / "suite.yml").write_text(json.dumps(suite))
    for arguments in (["check", "rules", RULES], ["test", "rules", folder / "suite.yml"]):
        done = subprocess.run(["promtool", *arguments], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr


def test_a_dead_feeder_is_critical_until_a_day_after_it_is_no_longer_scraped(tmp_path):
    hours = {  # The north dies at once, and is taken out of Prometheus after three days.
        'feederflex_steering{feeder="north",instance="n"}': "1 stale",
        'up{job="feederflex",instance="n"}': "1 0x71 stale",
        'feederflex_steering{feeder="south",instance="s"}': "1x100",
        'up{job="feederflex",instance="s"}': "1x100",
    }
    firing = 'group by (feeder) (ALERTS{severity="critical",alertname="FeederflexNotSteered"})'
    north = [{"labels": '{feeder="north"}', "value": 1}]
    story = {
        "interval": "1h",
        "input_series": [{"series": name, "values": values} for name, values in hours.items()],
        "promql_expr_test": [
            {"expr": firing, "eval_time": at, "exp_samples": samples}
            for at, samples in (("2h", north), ("72h", north), ("95h", north), ("98h", []))
        ],
    }
    check([story], tmp_path, every="1h")


async def test_each_trouble_fires_its_alerts_and_no_others(broker, tmp_path):
    found = await scrapes(Field(midday(), broker, tmp_path))
    check([case(*story, found) for story in STORIES], tmp_path)
    tested = {alert for _, alerts in STORIES for alert in alerts}
    assert tested == set(re.findall(r"alert: Feederflex(\w+)", RULES.read_text()))
