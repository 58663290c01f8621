"""The `[ledger]` settings. The ledger is `ledger.sqlite` in `state_dir`."""

from typing import Annotated, Literal

import msgspec

from runtime.settings import NonNegative, Section

Payments = Literal["injection", "deviation", "compensation"]
"""What an owner is paid on: all of its output, its output less what was available, or only what
it gave up on request."""

Days = Annotated[int, msgspec.Meta(ge=1, le=36_500)]

TYPICAL_TARIFF = 80.0  # euros per MWh


class MarketPrice(Section, frozen=True, kw_only=True):
    """Each slot's day-ahead price plus a premium, and never less than 0."""

    premium: float
    otherwise: NonNegative = TYPICAL_TARIFF  # in all, where no day-ahead price is known


class LedgerSettings(Section, frozen=True, kw_only=True):
    payments: Payments = "injection"

    # The terms of `compensation`, per MWh or Mvarh.
    energy_price: NonNegative | MarketPrice = TYPICAL_TARIFF  # the least that curtailment earns
    price_cap: NonNegative = 2 * TYPICAL_TARIFF  # A higher α still steers, but earns no more.
    var_price_cap: NonNegative = 5.0

    slot_minutes: Literal[5, 15, 30, 60] = 15  # the length of a slot where there is no bid
    keep_ticks_days: Days = 35  # how long each tick's summary is kept
    keep_slots_days: Days = 1100  # how long bids, energies and payments are kept

    def __post_init__(self) -> None:
        if (price := self.energy_price_at(None)) > self.price_cap:
            raise ValueError(
                f"`energy_price` is {price:g}, above the `price_cap` of {self.price_cap:g}. "
                "Raise the cap"
            )

    def energy_price_at(self, day_ahead_price: float | None) -> float:
        """What an owner loses on a curtailed MWh, in a slot with that price."""
        price = self.energy_price
        if not isinstance(price, MarketPrice):
            return price
        if day_ahead_price is None:
            return price.otherwise
        return max(day_ahead_price + price.premium, 0.0)
