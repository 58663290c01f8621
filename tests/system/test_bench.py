"""What changes under a running site: its network file, and a real inverter."""

import contextlib
from unittest import mock

import pandapower
import pytest

from controller.grid.cases.ieee37 import ieee37
from rigs.site import RECOVERY_TICKS, edit, free_ports, write_bid
from runtime.clock import WallClock, ticks
from runtime.embedded_broker import embedded_broker
from runtime.process import running
from simulator.devices import Inverter, serve
from tests.circuits import STREET, write

pytestmark = pytest.mark.slow


async def test_a_circuit_that_crashes_opendss_leaves_the_last_good_one(make_site, tmp_path):
    site = make_site("site", write(tmp_path, STREET + "New PVSystem.p bus1=far kv=0.4 kva=9"))
    file = site.folder / "network/Master.dss"
    async with (
        embedded_broker(site.plan.brokers[0].port),
        site.in_this_process() as (controller, _, _),
        site.watch() as monitor,
    ):
        await monitor.ticks(1)
        grid = controller.view.grid
        file.write_text(STREET + "New RegControl.r transformer=t winding=-99999999")
        await monitor.until(lambda: "network_file" in controller.view.alarms)
        assert "Master.dss, line 15: OpenDSS crashed" in controller.view.alarms["network_file"]
        await monitor.ticks(2)
        assert controller.view.grid is grid


async def test_the_network_is_reloaded_without_a_restart(make_site, tmp_path):
    net = ieee37()
    pandapower.to_json(net, tmp_path / "north.json")
    site = make_site("site", tmp_path / "north.json")
    write_bid(site.folder / "bid.csv", 2.0)
    edit(site.folder / "controller.toml", bid='"bid.csv"')
    file = site.folder / "network.json"
    async with (
        embedded_broker(site.plan.brokers[0].port),
        site.in_this_process() as (controller, _, _),
        site.watch() as monitor,
    ):
        await monitor.settled()
        file.write_text("{ half a fi")
        await monitor.until(lambda: "network_file" in controller.view.alarms)
        assert "network.json" in controller.view.alarms["network_file"]
        assert (await monitor.ticks(2))[-1].devices == 19

        net.line.loc[net.line.to_bus == 4, "in_service"] = False
        pandapower.to_json(net, file)
        await monitor.until(lambda: monitor.states[-1].devices == 18)
        assert "network_file" not in controller.view.alarms
        priced = len(monitor.incentives("pv-4"))
        assert all(state.reference_kw == 2000 for state in await monitor.ticks(2))
        assert len(monitor.incentives("pv-4")) == priced

        net.line.in_service = True
        pandapower.to_json(net, file)
        await monitor.until(lambda: len(monitor.incentives("pv-4")) > priced)
        assert await monitor.settled() <= RECOVERY_TICKS
        assert controller.link.connections == 1


async def test_a_real_inverter_is_steered_and_enters_the_power_flow(make_site):
    port, inverter = free_ports(), Inverter("outside", 200.0)
    site = make_site(real=[f"pv-32=127.0.0.1:{port}"])
    index = [device.name for device in site.plan.grid.inverters].index("pv-32")

    async def shine():
        async for _ in ticks(clock := WallClock(), 0.05, clock.monotonic()):
            inverter.advance(150.0, 0.05)

    def pandapowers_export_mw(real_kva):
        """With the simulated inverters as they are now, and the real one at this output."""
        net, power_mva = ieee37(), plant.power_mva.copy()
        power_mva[index] = real_kva / 1e3
        net.sgen["p_mw"], net.sgen["q_mvar"] = power_mva.real, power_mva.imag
        net.load["scaling"] = step.call_args.args[1]
        pandapower.runpp(net, numba=False)
        return -net.res_ext_grid.p_mw.sum()

    async with (
        embedded_broker(site.plan.brokers[0].port),
        running(shine()),
        contextlib.AsyncExitStack() as server,
        site.in_this_process() as (_, plant, _),
        site.watch() as monitor,
    ):
        plant.step = step = mock.Mock(wraps=plant.step)
        await server.enter_async_context(serve(inverter, port=port))
        await monitor.settled()
        assert inverter.q_kvar < -10
        assert 0 < inverter.p_kw < 140
        await monitor.until(
            lambda: (
                abs(1e3 * plant.power_mva[index] - complex(inverter.p_kw, inverter.q_kvar)) < 0.2
            )
        )
        assert plant.inverters[index].p_kw > 180  # The simulated one would have run free.
        real_kva = 1e3 * plant.power_mva[index]
        assert plant.export_mw == pytest.approx(pandapowers_export_mw(real_kva), abs=1e-4)

        await server.aclose()
        await monitor.until(lambda: plant.power_mva[index] == 0)
        assert plant.export_mw == pytest.approx(pandapowers_export_mw(0), abs=1e-4)
