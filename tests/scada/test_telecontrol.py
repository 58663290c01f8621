"""The controller as a client of c104's station, and of the plant's own."""

import asyncio
import contextlib
import copy

import c104
import msgspec
import pandapower
import pytest
from pytest import approx

from controller.grid.network import build_grid
from controller.host.service import Service
from controller.scada.iec104 import Value
from controller.scada.points import Points, check_points
from controller.settings import ControllerSettings
from controller.settings.control import ControlSettings
from controller.settings.network import Changes, MeterSettings
from controller.settings.scada import ScadaPoint
from protocol.errors import InputError
from rigs.bench import steps
from rigs.helpers import until
from rigs.networks import two_feeders, with_tap_controller
from runtime.clock import ManualClock
from simulator.inputs.trial import prepare
from simulator.plant.station import ScadaStation
from tests.scada.raw_station import CONFIRMED, STEP_COMMAND, RawStation, table
from tests.web.rig import Field

P, Q, V, TAP, STEP, TIE, HEAD, AMPS = range(1, 9)
SUBSTATION = (
    ScadaPoint(address=P, meter="substation", unit="MW", sign=-1),
    ScadaPoint(address=Q, meter="substation", unit="kvar", scale=10),
    ScadaPoint(address=V, meter="substation", unit="kV"),
)
MAIN = ScadaPoint(address=TAP, tap="main", command=STEP, offset=10)
COMMANDED = ControlSettings(taps="command")


class Rig:
    """A controller whose substation has no gateway."""

    def __init__(self, broker, folder, grid, scada, **settings):
        self.field = Field(prepare(grid, steps((400, 0.9, 0.4))), broker, folder)
        self.field.silent = {device.name for device in grid.devices if device.kind == "meter"}
        self.service = self.field.service(scada=scada, **settings)
        self.scada = self.service.scada

    @contextlib.asynccontextmanager
    async def run(self):
        async with self.field.run(self.service):
            yield self

    async def hears(self, point, value):
        now_s = self.field.clock.monotonic
        await until(
            lambda: self.scada.points.fresh(now_s()).get(point) == (value and approx(value))
        )

    async def tick(self, count=1):
        await self.field.step(count)
        return self.service.feeder.last_tick


@contextlib.contextmanager
def their_station(scada):
    server = c104.Server(ip="127.0.0.1", port=scada.endpoint[1], tick_rate_ms=50)
    station = server.add_station(common_address=scada.station)
    for address, kind, value in (
        (P, c104.Type.M_ME_TF_1, -6.5),
        (Q, c104.Type.M_ME_NB_1, c104.Int16(-70)),
        (V, c104.Type.M_ME_NC_1, 114.4),
        (TAP, c104.Type.M_ST_TB_1, c104.Int7(12)),
    ):
        point = station.add_point(io_address=address, type=kind)
        point.value = value
    server.start()
    try:
        yield server, station
    finally:
        server.stop()


async def test_values_come_with_their_units_signs_and_quality(broker, tmp_path):
    scada = table(*SUBSTATION, MAIN)
    with their_station(scada) as (_, station):
        async with Rig(broker, tmp_path, build_grid(with_tap_controller()), scada).run() as rig:
            await rig.hears(MAIN, 2)
            await rig.hears(SUBSTATION[0], 6.5)
            tick = await rig.tick(2)
            meter = tick.telemetry[-1]
            assert (meter.p_kw, meter.q_kvar, meter.v_pu) == approx((6500, -700, 1.04))
            assert (tick.state.export_kw, tick.estimate.taps.tolist()) == (approx(6500), [2])

            station.get_point(P).quality = c104.Quality.Invalid
            station.get_point(P).transmit(cause=c104.Cot.SPONTANEOUS)
            await rig.hears(SUBSTATION[0], None)
            tick = await rig.tick(3)
            assert tick.state.export_kw is None
            assert "no good value for substation p_kw" in tick.alarms["scada"]


async def test_a_lost_link_raises_an_alarm_and_control_goes_on_until_it_is_back(broker, tmp_path):
    scada = table(*SUBSTATION)
    async with Rig(broker, tmp_path, build_grid(with_tap_controller()), scada).run() as rig:
        for _ in range(2):
            await until(lambda: rig.scada.client.trouble)
            tick = await rig.tick(5)
            assert "No link to SCADA" in tick.alarms["scada"]
            assert tick.state.export_kw is None
            assert tick.incentives[0].beta > 0
            with their_station(scada):
                while rig.scada.client.trouble:
                    await rig.tick()
                await rig.hears(SUBSTATION[0], 6.5)
                await rig.hears(SUBSTATION[1], -700)
                await rig.hears(SUBSTATION[2], 114.4)
                assert "scada" not in (await rig.tick()).alarms


def test_a_value_expires():
    points = Points(table(*SUBSTATION))
    points.hear(Value(P, 1.0), now_s=100.0, ts=0.0)
    assert (points.fresh(129.0), points.fresh(130.0)) == ({SUBSTATION[0]: -1.0}, {})


@pytest.mark.parametrize(
    ("answer", "select", "alarm"),
    [
        ("moves", False, None),
        ("moves", True, None),
        ("stays", False, "did not take"),
        ("refuses", False, "was refused"),
    ],
)
async def test_a_step_is_commanded_once_and_checked(broker, tmp_path, answer, select, alarm):
    scada, asked = table(MAIN, commands=True, select=select), []
    with their_station(scada) as (_, station):

        def receive(
            point: c104.Point, previous_info: c104.Information, message: c104.IncomingMessage
        ) -> c104.ResponseState:
            if not message.is_select_command:
                asked.append(point.value)
            return c104.ResponseState.FAILURE if answer == "refuses" else c104.ResponseState.SUCCESS

        station.get_point(TAP).value = c104.Int7(10)
        mode = c104.CommandMode.SELECT_AND_EXECUTE if select else c104.CommandMode.DIRECT
        station.add_point(io_address=STEP, type=c104.Type.C_RC_NA_1, command_mode=mode).on_receive(
            receive
        )
        rig = Rig(broker, tmp_path, build_grid(with_tap_controller()), scada, control=COMMANDED)
        rig.field.plant.regulating = False
        async with rig.run():
            await until(lambda: rig.scada.points.fresh(0))
            assert (await rig.tick(2)).tap_steps == {0: 1}
            await until(lambda: asked)
            if answer == "moves":
                station.get_point(TAP).value = c104.Int7(11)
                station.get_point(TAP).transmit(cause=c104.Cot.SPONTANEOUS)
                await rig.hears(MAIN, 1)
            elif answer == "refuses":
                await until(lambda: rig.scada.client.failures)
            tick = await rig.tick(7 if alarm else 1)
            assert asked == [c104.Step.HIGHER]
            assert (
                alarm in tick.alarms["tap_command"] if alarm else "tap_command" not in tick.alarms
            )


@pytest.mark.parametrize("trouble", [None, "lease lost", "process hung"])
async def test_a_selected_step_is_executed_only_under_the_lease(broker, tmp_path, trouble):
    scada, grid = table(MAIN, commands=True, select=True), build_grid(with_tap_controller())
    rig = Rig(broker, tmp_path, grid, scada, control=COMMANDED)
    rig.field.plant.regulating = False
    async with RawStation(scada).serving() as station, rig.run():
        await station.asked()
        station.send(5, 20, TAP, bytes([10, 0]))
        await until(lambda: rig.scada.points.fresh(0))
        await rig.tick(2)
        select = await station.asked(STEP_COMMAND)
        if trouble == "lease lost":
            rig.service.feeder.lease.holding = False
        elif trouble == "process hung":
            rig.scada._steered_s -= rig.service.settings.tick_s
        station.echo(select, CONFIRMED)
        if trouble:
            assert "lost its lease" in await until(lambda: rig.scada.client.failures.get(STEP))
        else:
            assert (await station.asked(STEP_COMMAND)).body == b"\x02"


async def test_a_wrong_common_address_is_named_in_the_alarm(broker, tmp_path):
    scada = table(*SUBSTATION)
    wrong = msgspec.structs.replace(scada, station=8)
    with their_station(scada):
        async with Rig(broker, tmp_path, build_grid(with_tap_controller()), wrong).run() as rig:
            await until(lambda: rig.scada.client.interrogation_refusal)
            alarm = (await rig.tick(4)).alarms["scada"]
    assert "`station` 8 was refused: the station does not know its common address" in alarm


async def test_no_command_goes_out_unless_commands_are_on(broker, tmp_path):
    scada, grid = table(MAIN), build_grid(with_tap_controller())
    with their_station(scada):
        async with Rig(broker, tmp_path, grid, scada, control=COMMANDED).run() as rig:
            await rig.hears(MAIN, 2)
            assert not any(
                [(await rig.tick()) and rig.service.feeder.last_tick.tap_steps for _ in range(4)]
            )
    pandapower.to_json(grid.net, str(tmp_path / "net.json"))
    settings = ControllerSettings(
        feeder="f",
        network=tmp_path / "net.json",
        state_dir=tmp_path,
        control=COMMANDED,
        scada=scada,
    )
    with pytest.raises(InputError, match="`commands = true`"):
        Service(settings, ManualClock())


async def test_a_back_feed_is_in_the_model_in_two_ticks_and_prices_elsewhere_stay(broker, tmp_path):
    net = two_feeders()
    other = pandapower.create_bus(net, 20.0, max_vm_pu=1.02)
    pandapower.create_line_from_parameters(net, 0, other, 10.0, 0.4, 0.15, 0, 1.0)
    pandapower.create_sgen(net, other, 4.0)
    switches = (
        ScadaPoint(address=TIE, switch="line 16"),
        ScadaPoint(address=HEAD, switch="line 8", sign=-1),
    )
    scada, grid = table(*SUBSTATION, *switches), build_grid(net)
    rig = Rig(broker, tmp_path, grid, scada)
    station = ScadaStation(scada, rig.field.plant)
    async with station.serving(), rig.run():
        await until(lambda: len(rig.scada.points.switches) == 2)
        before = await rig.tick(8)
        rig.field.plant.connect(grid.changed(switches=(("line 16", True), ("line 8", False))))
        await station.publish()
        await until(lambda: rig.service.view.grid.contents.closed["line 8"] is False)
        after = await rig.tick()
        assert rig.field.plant.loading_max > 1.05
        assert after.incentives[16].alpha == approx(before.incentives[16].alpha, rel=0.02)
        assert after.incentives[16].alpha > 0
        for _ in range(3):
            await rig.tick()
            await station.publish()
        assert rig.field.plant.loading_max < 1.02


async def test_a_current_alone_holds_a_line_that_the_model_has_wrong(broker, tmp_path):
    amps = ScadaPoint(address=AMPS, meter="head", unit="A")
    changes = Changes(meters=(MeterSettings(name="head", bus=0, branch="line 0"),))
    scada, net = table(amps), two_feeders()
    hidden = copy.deepcopy(net)
    hidden.load.loc[7, "p_mw"] = -3.5
    rig = Rig(broker, tmp_path, build_grid(net, changes=changes), scada)
    plant = rig.field.plant
    plant.connect(build_grid(hidden, changes=changes))
    head = plant.meters[-1]
    station, loadings = ScadaStation(scada, plant), []
    async with station.serving(), rig.run():
        await until(lambda: not rig.scada.client.trouble)
        for _ in range(12):
            await rig.tick()
            await station.publish()
            await rig.hears(amps, abs(complex(head.p_kw, head.q_kvar)) / (3**0.5 * 20 * head.v_pu))
            loadings.append(plant.loading_max)
    assert loadings[0] > 1.05
    assert max(loadings[-3:]) < 1.02


async def test_c104_reads_and_commands_the_plants_station(tmp_path):
    scada = table(*SUBSTATION, MAIN, commands=True)
    field = Field(prepare(build_grid(with_tap_controller()), steps((2, 0.5, 0.4))), None, tmp_path)
    plant = field.plant
    plant.step(field.trial.available_mw(0), 0.4, 0.0)
    client = c104.Client(tick_rate_ms=50)
    # Left to open the conversation by itself, c104 now and then sends nothing at all.
    link = client.add_connection(ip="127.0.0.1", port=scada.endpoint[1], init=c104.Init.MUTED)
    station = link.add_station(common_address=7)
    power = station.add_point(io_address=P, type=c104.Type.M_ME_NC_1)
    tap = station.add_point(io_address=TAP, type=c104.Type.M_ST_NA_1)
    step = station.add_point(io_address=STEP, type=c104.Type.C_RC_NA_1)
    async with ScadaStation(scada, plant).serving():
        client.start()
        try:
            await until(lambda: link.is_connected)
            link.unmute()
            await until(lambda: not link.is_muted)
            assert await asyncio.to_thread(link.interrogation, 7)
            await until(lambda: power.value and int(tap.value))
            assert (power.value, int(tap.value)) == (approx(-plant.export_mw), 10)
            step.value = c104.Step.LOWER
            assert await asyncio.to_thread(step.transmit, cause=c104.Cot.ACTIVATION)
            plant.step(field.trial.available_mw(0), 0.4, 0.0)
            assert plant.taps.tolist() == [-1]
        finally:
            await asyncio.to_thread(client.stop)


@pytest.mark.parametrize(
    ("point", "message"),
    [
        ({"meter": "nowhere", "unit": "MW"}, "meter `nowhere`.* Give one of substation"),
        ({"tap": "absent"}, "tap `absent`.* Give one of main"),
        ({"switch": "switch 4"}, "`switch 4`.* like `line 0`"),
        ({"meter": "substation"}, "`meter` and `unit` go together"),
        ({"meter": "substation", "unit": "MW", "tap": "main"}, "Give one of `meter`"),
    ],
)
def test_a_point_that_means_nothing_is_refused(tmp_path, point, message):
    grid = build_grid(with_tap_controller())
    with pytest.raises((InputError, msgspec.ValidationError), match=message):
        check_points(table(msgspec.convert({"address": 1, **point}, ScadaPoint)), grid)
