import contextlib
import socket

import aiohttp
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from controller.grid.network import build_grid, load_grid
from controller.settings.web import WebSettings
from controller.web.layout import geographic, schematic, spanning_trees, supplying_phases
from controller.web.server import serving_web
from protocol.messages import Slot
from rigs.helpers import until
from rigs.networks import meshed_cigre, synthetic_tree
from tests.ledger.test_store import quarter, write
from tests.web.rig import NOON_TS, Field, midday


@pytest.fixture
def field(broker, tmp_path):
    slot = Slot(start_ts=NOON_TS, end_ts=NOON_TS + 900, quantity_mw=1.2)
    return Field(midday(slots=(slot,)), broker, tmp_path)


@contextlib.asynccontextmanager
async def client_of(service):
    async with (
        serving_web(service.view, service, WebSettings(port=0)) as web,
        aiohttp.ClientSession(web.url) as client,
    ):
        yield client


async def metrics(client):
    """Values by name, and alarms by their kind."""
    families = text_string_to_metric_families(await (await client.get("/metrics")).text())
    return {
        sample.labels.get("kind") or sample.name.removeprefix("feederflex_"): sample.value
        for family in families
        for sample in family.samples
    }


async def health(client):
    response = await client.get("/healthz")
    return response.status, await response.json()


async def test_metrics_follow_the_tick(field):
    service = field.service()
    async with client_of(service) as client, field.run(service):
        await field.step(3)
        field.silent = {"pv-7"}
        await field.step(6)
        state, shown = service.feeder.last_tick.state, await metrics(client)
        assert shown["tick_seconds_count"] == 8
        assert shown["voltage_max_pu"] == state.v_max_pu
        assert shown["voltage_min_pu"] == state.v_min_pu
        assert shown["imbalance_watts"] == pytest.approx(1e6 * (field.plant.export_mw - 1.2))
        assert (shown["stale_devices"], shown["stale"], shown["steering"]) == (1, 1, 1)

        field.silent = {"substation"}
        field.clock.advance(10)
        await field.step(5)
        shown = await metrics(client)
        assert shown["missed_ticks_total"] == 2
        assert "imbalance_watts" not in shown


async def test_health_of_a_holder_and_of_its_standby(field):
    first, second = field.service(), field.service()
    async with client_of(first) as holder, client_of(second) as standby:
        status, body = await health(holder)
        assert (status, body["problems"]) == (503, ["There is no connection to the broker."])
        async with field.run(first):
            await field.step(2)
            async with field.run(second):
                await field.step(5)
                for client, role in ((holder, "steering"), (standby, "standby")):
                    status, body = await health(client)
                    assert (status, body["role"]) == (200, role)
                assert (await standby.get("/data/live")).status == 503
                assert "voltage_max_pu" not in await metrics(standby)
        field.clock.advance(60)
        status, body = await health(holder)
        assert status == 503
        assert "no tick for 64 s" in body["problems"][0]


async def test_it_only_reads_and_only_under_its_own_name(field):
    async with client_of(field.service()) as client:
        for host, status in {
            "localhost:9000": 200,  # through a tunnel
            "[::1]": 200,
            "feeder.example": 403,
            "127.0.0.1.example": 403,
            "localhost:x": 403,
        }.items():
            assert (await client.get("/", headers={"Host": host})).status == status, host
        assert (await client.post("/data/status")).status == 405
        for route in ("/login", "/orders", "/acknowledge"):
            assert (await client.post(route, json={})).status == 404
        assert (await client.get("/static/main.js")).content_type.endswith("javascript")


async def test_looking_back_says_what_is_wrong_with_the_question(field, tmp_path):
    async def answer(route, **query):
        response = await client.get(f"/data/{route}", params={"date": "2026-06-21", **query})
        return f"{response.status} {await response.text()}"

    async with client_of(field.service()) as client:
        assert "422 There is no ledger at" in await answer("day")
        write(tmp_path / "ledger.sqlite", [quarter(0)])
        assert (await answer("device", name="barn")).startswith("200")
        assert "422 The ledger has no inverter" in await answer("device", name="o'hara")
        for date in ("", "21.6.2026", "2026-02-30", "0001-01-01", "9999-12-31"):
            assert "is no date" in await answer("day", date=date)
        (tmp_path / "ledger.sqlite").write_text("This is no database, nor anything like one.")
        assert "a backup if it is damaged" in await answer("day")


async def test_a_port_in_use_is_an_alarm_until_it_is_free(field):
    service = field.service()
    with socket.create_server(("127.0.0.1", 0)) as other:
        settings = WebSettings(port=other.getsockname()[1])
        async with serving_web(service.view, service, settings) as web, field.run(service):
            await field.step(3)
            assert "Address already in use" in service.feeder.last_tick.alarms["web"]
            other.close()
            await field.step()
            await until(lambda: web.url)
            assert "web" not in service.view.alarms


@pytest.mark.parametrize("net", [meshed_cigre, lambda: synthetic_tree(300)])
def test_the_schematic_has_no_overlap_and_no_crossing(net):
    parents = spanning_trees(build_grid(net()))
    places = schematic(parents).astype(int)
    at = {tuple(place): node for node, place in enumerate(places)}
    assert len(at) == len(parents)
    for node, parent in parents.items():
        if parent is not None:
            column, top = places[parent]
            assert places[node, 0] == column + 1
            assert not any((column, row) in at for row in range(top + 1, places[node, 1] + 1))


def test_a_split_phase_house_is_shown_on_the_one_phase_that_feeds_it():
    grid = load_grid("regulated")
    model, phases = grid.model, supplying_phases(grid, spanning_trees(grid))
    farm, town = (model.ports_of_bus[model.buses.names.index(name)] for name in ("farm", "town"))
    assert {phases[port] for port in farm} - {"n"} == {"c"}
    assert [phases[port] for port in town] == [model.port_phase[port] for port in town]


def test_a_map_needs_most_coordinates_and_bears_bad_ones():
    plain = load_grid("ieee37")
    assert geographic(plain, spanning_trees(plain)) is None
    net = meshed_cigre()
    net.bus.loc[[0, 5], "geo"] = ["not JSON", None]
    grid = build_grid(net)
    places, node = geographic(grid, spanning_trees(grid)), grid.model.bus_of_id
    assert np.isfinite(places).all()
    assert places[node[1], 1] < places[node[6], 1]  # North is up.
