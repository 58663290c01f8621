"""Alarms for a bid that the feeder cannot meet, and for one that it has not been meeting."""

import datetime as dt
from collections.abc import Sequence

import msgspec

from controller.grid.network import Grid
from controller.realtime.estimation.loads import PEAK_LOAD
from controller.realtime.memory import Rows, Saved, Stateful, Tables
from controller.settings.control import ControlSettings
from protocol.messages import Slot

LASTING_S = 300.0
RAISED, CLEARED = 0.1, 0.05  # imbalance, as a share of the inverters' rating
SOLD = 2.5  # times those, for a surplus in `settlement`, which sells it on purpose


class BidWatch(Stateful):
    def __init__(self, grid: Grid, settings: ControlSettings, tick_s: float) -> None:
        self._settings, self._tick_s = settings, tick_s
        self._rating_mva = float(grid.rating_mva.sum())
        others_mw = (grid.fixed_mva + grid.unsteered_sun_mva).real.clip(0).sum()
        batteries_mva = self._rating_mva - grid.pv_rating_mva.sum()
        drawn_mw = PEAK_LOAD * grid.load_mva.real.sum() - grid.fixed_mva.real.clip(max=0).sum()
        self._most_mw = self._rating_mva + float(others_mw)
        if settings.export_cap_mw is not None:
            self._most_mw = min(self._most_mw, settings.export_cap_mw)
        self._least_mw = -float(drawn_mw + batteries_mva) - CLEARED * self._rating_mva
        self._slots: Sequence[Slot] = ()
        self._hopeless: list[Slot] = []
        self._off_s, self._long = 0.0, False

    def save(self) -> Tables:
        return {"imbalance": Rows.of({"off_s": self._off_s, "long": self._long})}

    def restore(self, saved: Saved) -> None:
        if saved.recent and (imbalance := saved.numbers("imbalance")):
            self._off_s, self._long = imbalance["off_s"], bool(imbalance["long"])

    def within_reach(self, slot: Slot | None) -> Slot | None:
        """`track` pays by the size of the shortfall, so a wrong unit must not set that size."""
        if slot is None or self._possible(slot) or self._settings.balancing != "track":
            return slot
        quantity_mw = min(max(slot.quantity_mw, self._least_mw), self._most_mw)
        return msgspec.structs.replace(slot, quantity_mw=quantity_mw)

    def alarms(
        self, slots: Sequence[Slot], ts: float, steered_to: Slot | None, export_mw: float
    ) -> dict[str, str]:
        """Call once a tick. `steered_to` is None while there is no balancing."""
        if slots is not self._slots:
            self._slots, self._hopeless = slots, [s for s in slots if not self._possible(s)]
        alarms = {}
        if ahead := [slot for slot in self._hopeless if slot.end_ts > ts]:
            start = dt.datetime.fromtimestamp(min(max(ahead[0].start_ts, 0), 2**37), dt.UTC)
            alarms["bid_out_of_reach"] = (
                f"The bid cannot be met in {len(ahead)} of its slots. At {start:%Y-%m-%d %H:%M} "
                f"UTC it is {ahead[0].quantity_mw:g} MW, and this feeder can export from "
                f"{self._least_mw:.3g} to {self._most_mw:.3g}. Check the bid's feeder and unit."
            )
        if steered_to is None:
            self._off_s = 0.0
        elif self._lasts(imbalance_mw := export_mw - steered_to.quantity_mw):
            alarms["imbalance"] = (
                f"Export has been {'above' if self._long else 'below'} the bid for "
                f"{self._off_s / 60:.0f} minutes, now by {abs(imbalance_mw):.3f} MW."
            )
        return alarms

    def _possible(self, slot: Slot) -> bool:
        return self._least_mw <= slot.quantity_mw <= self._most_mw

    def _lasts(self, imbalance_mw: float) -> bool:
        share = CLEARED if self._off_s >= LASTING_S else RAISED
        if imbalance_mw > 0 and self._settings.balancing == "settlement":
            share *= SOLD
        goes_on = abs(imbalance_mw) > share * self._rating_mva and (imbalance_mw > 0) == self._long
        self._off_s, self._long = (self._off_s + self._tick_s) * goes_on, imbalance_mw > 0
        return self._off_s >= LASTING_S
