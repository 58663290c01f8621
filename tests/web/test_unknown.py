"""What no reading supports is unknown, wherever it is shown."""

import json

import jinja2
import msgspec
import pytest

from controller.integrations.home_assistant import Discovery
from controller.ledger.recorder import keeping_ledger
from controller.realtime.summary import as_shown
from protocol.messages import encode
from tests.ledger.test_store import rows
from tests.realtime.test_controller import controller, telemetry
from tests.web.rig import Field, midday
from tests.web.test_server import client_of, metrics

OF_THE_NETWORK = {"v_max_pu", "v_min_pu", "loading_max"}
OF_THE_INVERTERS = {"alpha_min", "alpha_max", "available_kw", "p_kw", "q_kvar"}


@pytest.mark.parametrize("meter_too", [True, False])
async def test_with_every_inverter_unreachable(broker, tmp_path, meter_too):
    field = Field(midday(), broker, tmp_path)
    service, grid, announced = field.service(), field.trial.grid, {}
    service.view.tick_observers.append(
        Discovery(
            service.view, lambda topic, config: announced.update({topic.split("/")[-2]: config})
        )
    )
    async with (
        keeping_ledger(service.view, service),
        client_of(service) as client,
        field.run(service),
    ):
        await field.step(3)
        before = await metrics(client)
        field.unreachable = {each.name for each in (grid.devices if meter_too else grid.inverters)}
        await field.step()
        after, live = await metrics(client), await (await client.get("/data/live")).json()
    state = json.loads(encode(service.feeder.last_tick.state))
    assert {state[key] for key in OF_THE_NETWORK} == {None}
    assert (state["stale_devices"], state["reporting_inverters"]) == (18 + meter_too, 0)

    gone = {"voltage_max_pu", "voltage_min_pu", "available_watts", "injection_watts"}
    assert gone <= before.keys() - after.keys()
    assert ("export_watts" in after, after["stale_devices"]) == (not meter_too, 18 + meter_too)
    booked = rows(tmp_path / "ledger.sqlite", "ticks")[-1]
    for shown in (booked, live["state"]):
        assert {shown[key] for key in OF_THE_NETWORK | OF_THE_INVERTERS} == {None}
    assert set(live["v_pu"]) == {None}

    # Home Assistant takes the word None for unknown.
    own = json.loads(encode(service.feeder.last_tick.telemetry[0]))
    for device, message, keys in (("controller", state, ["v_max_pu"]), ("pv-4", own, None)):
        sensors = json.loads(announced[device])["components"]
        for key in keys or sensors.keys() - {"state"}:
            template = jinja2.Template(sensors[key]["value_template"])
            assert template.render(value_json=message) == "None", key


@pytest.mark.parametrize("v_pu", [None, 0.0, 230.0])
def test_powers_alone_give_no_voltage(v_pu):
    subject = controller()
    subject.inbox.accept(0, telemetry(v_pu=v_pu), now_s=0.0)
    state = msgspec.structs.asdict(as_shown(subject.tick(1.0, 0.0).state))
    assert (state["v_max_pu"], state["v_min_pu"], state["p_kw"]) == (None, None, 150)
