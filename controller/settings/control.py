"""The `[control]` settings. Prices are in currency per MWh or Mvarh."""

from typing import Literal

from runtime.settings import NonNegative, Positive, Section, Share


class GradientSettings(Section, frozen=True, kw_only=True):
    """The paper's step sizes. Those that are not set follow from the network."""

    dual_step: Positive | None = None
    balancing_step: Positive | None = None
    regularisation: NonNegative = 1e-6
    direct_balancing: bool = False  # μ = 2γy as printed; stable only with slow agents


class ControlSettings(Section, frozen=True, kw_only=True):
    strategy: Literal["lookahead", "gradient"] = "lookahead"

    balancing: Literal["track", "settlement"] = "track"
    gamma: NonNegative = 30.0  # the weight of y², in currency per hour and MW²; 0 turns it off
    balancing_price_cap: Positive | None = None  # bounds |μ| in `track`
    surplus_price: NonNegative | None = None  # for `settlement`, where the bid has no prices
    shortfall_price: NonNegative | None = None

    taps: Literal["auto", "command"] = "auto"  # whether regulators move their taps, or we do
    export_cap_mw: float | None = None
    voltage_margin_pu: Share = 0.0005
    loading_margin: Share = 0.01
    rise_allowance_pu: Share = 0.001  # how far past its limit a jump in sun may carry a voltage
    voltage_tolerance_pu: Positive = 0.01  # how far a reading may be from what its neighbours imply

    # What a limit may charge and pay. Charges go higher, so that where two limits conflict the
    # one that curtailment can always meet prevails.
    max_charge: Positive = 10_000.0
    max_reward: Positive = 1_000.0

    # A typical owner's cost: `lookahead`'s first guess, and the basis of `gradient`'s steps.
    typical_a: Positive = 3.0
    typical_b: Positive = 1.0
    typical_c: NonNegative = 0.0
    gradient: GradientSettings = GradientSettings()

    def __post_init__(self) -> None:
        surplus, shortfall = self.surplus_price, self.shortfall_price
        if (surplus is None) != (shortfall is None):
            raise ValueError("Give `surplus_price` and `shortfall_price` together")
        if surplus is not None and shortfall is not None and surplus > shortfall:
            raise ValueError("`surplus_price` must not be above `shortfall_price`")
