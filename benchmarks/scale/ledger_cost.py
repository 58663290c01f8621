"""What the ledger and the dashboard cost, in CPU time, against the work that they accompany.

python -m benchmarks.scale.ledger_cost [DEVICES]
"""

import asyncio
import copy
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from controller.grid.network import build_grid
from controller.host.host import Host
from controller.ledger.booking import Bookkeeper
from controller.ledger.entries import Entries
from controller.ledger.settlement import settle
from controller.ledger.store import Ledger
from controller.realtime.tick import Tick, compile_kernels
from controller.settings import ControllerSettings
from controller.settings.ledger import LedgerSettings
from controller.web import views
from controller.web.monitor import Monitor, Scene
from protocol.messages import encode
from rigs.networks import synthetic_tree
from runtime.clock import ManualClock
from simulator.inputs.profiles import SYNTHETIC_DAY, synthetic_day
from simulator.inputs.trial import prepare
from simulator.runs.ledger import open_ledger
from simulator.runs.runner import Watchers, run_trial
from simulator.runs.study import load_trial


def cpu_s(work: Callable[[], object]) -> float:
    started_s = time.process_time()
    work()
    return time.process_time() - started_s


def twelve_hours(folder: Path) -> None:
    trial = load_trial()
    compile_kernels(trial.grid, trial.scenario.control)

    def with_ledger() -> None:
        with open_ledger(trial, folder) as ledger:
            asyncio.run(run_trial(trial, watchers=Watchers(observers=[ledger.observe])))
            ledger.publish()

    pairs = [(cpu_s(lambda: asyncio.run(run_trial(trial))), cpu_s(with_ledger)) for _ in range(3)]
    bare_s, booked_s = map(min, zip(*pairs, strict=True))
    size_mb = (folder / "ledger.sqlite").stat().st_size / 1e6
    print(f"ieee37, {trial.ticks} ticks: {bare_s:.2f} s, and {booked_s:.2f} s with the ledger")
    print(f"  ratio {booked_s / bare_s:.2f}; the file has {size_mb:.1f} MB")


def large_fleet(folder: Path, devices: int) -> None:
    noon_ts = SYNTHETIC_DAY.timestamp() + 12 * 3600
    grid = build_grid(synthetic_tree(devices))
    trial = prepare(grid, synthetic_day(cloudy=False).between(noon_ts, noon_ts + 50))
    bookkeeper = Bookkeeper(trial.scenario.control, LedgerSettings(), tick_s=5.0)
    settings = ControllerSettings(feeder="tree", network=Path("tree"), state_dir=folder)
    service = Host(settings, grid, ManualClock())
    monitor = Monitor(service.view)
    booking_s, showing_s, scenes = [], [], []

    def observe(tick: Tick) -> None:
        booking_s.append(cpu_s(lambda: bookkeeper.book(tick, grid, ())))
        monitor.observe(tick)
        scenes.append(scene := Scene(tick, grid, 0, service.view.routes))
        showing_s.append(cpu_s(lambda: encode(views.live(monitor, scene))))

    asyncio.run(run_trial(trial, watchers=Watchers(observers=[observe])))
    ledger = Ledger(folder / "fleet.sqlite", "tree", "UTC", LedgerSettings())
    (period,) = bookkeeper.take().periods
    writing_s = []
    for quarter in range(96):
        moved = copy.copy(period)
        moved.start_ts = moved.first_ts = SYNTHETIC_DAY.timestamp() + 900 * quarter
        moved.end_ts = moved.last_ts = moved.start_ts + 900
        writing_s.append(cpu_s(lambda moved=moved: ledger.write(Entries(periods=[moved]))))  # type: ignore[misc]

    print(f"{devices} devices, medians:")
    for what, times_s in (
        ("booking a tick", booking_s),
        ("one write, in its thread", writing_s),
        ("the dashboard's data, if a browser asks", showing_s),
    ):
        median_s = sorted(times_s)[len(times_s) // 2]
        print(f"  {what}: {1e3 * median_s:.0f} ms, {median_s / 5:.1%} of a tick")
    drawing_s = cpu_s(lambda: views.network(scenes[-1]))
    print(f"  the dashboard's drawing, once: {drawing_s:.2f} s")
    size_mb = ledger.path.stat().st_size / 1e6
    print(
        f"  a day has {size_mb:.0f} MB, and settles in {cpu_s(lambda: settle(ledger.path)):.1f} s"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        twelve_hours(Path(scratch))
        large_fleet(Path(scratch), int(sys.argv[1]) if len(sys.argv) > 1 else 10_000)
