"""A tick in one message, for the dashboard, the ledger and whoever listens on MQTT.

The estimate always has a value, since control needs one. Here a guess is left out.
"""

import msgspec
import numpy as np

from controller.arrays import Records
from controller.realtime.alarms.faults import Extremes
from controller.realtime.estimation.estimate import Estimate
from controller.realtime.estimation.sensors import ABSURD_ABOVE_PU, ABSURD_BELOW_PU
from controller.realtime.pricing.incentives import Stamp
from controller.realtime.pricing.strategy import Prices
from protocol.messages import STATE_CODES, ControllerState, Slot, State

_OVER_THE_INVERTERS = ("alpha_min", "alpha_max", "available_kw", "p_kw", "q_kvar")


def summarise(
    stamp: Stamp,
    readings: Records,
    estimate: Estimate,
    worst: Extremes,
    slot: Slot | None,
    prices: Prices,
) -> ControllerState:
    export_kw = 1e3 * estimate.export_mw if estimate.metered else None
    reference_kw = None if slot is None else 1e3 * slot.quantity_mw
    alphas = (prices.limits + prices.balancing).real[estimate.fleet["measured"]]
    codes, v_pu = readings["state_code"], readings["v_pu"]
    stale = np.isnan(codes) | (codes == STATE_CODES[State.UNREACHABLE])
    # The substation's meter alone says little of the far end, where the sun may be out.
    flows_known = len(alphas) > 0
    voltages_known = flows_known and ((v_pu > ABSURD_BELOW_PU) & (v_pu < ABSURD_ABOVE_PU)).any()
    return ControllerState(
        seq=stamp.seq,
        ts=stamp.ts,
        v_max_pu=worst.v_max_pu if voltages_known else None,
        v_min_pu=worst.v_min_pu if voltages_known else None,
        loading_max=worst.loading_max if flows_known and len(estimate.loading) else None,
        export_kw=export_kw,
        reference_kw=reference_kw,
        imbalance_kw=(
            None if export_kw is None or reference_kw is None else export_kw - reference_kw
        ),
        balancing_price=prices.balancing_price,
        alpha_min=float(alphas.min()) if len(alphas) else 0.0,
        alpha_max=float(alphas.max()) if len(alphas) else 0.0,
        available_kw=1e3 * worst.available_mw,
        p_kw=1e3 * worst.p_mw,
        q_kvar=1e3 * worst.q_mvar,
        devices=len(codes),
        stale_devices=int(np.count_nonzero(stale)),
        reporting_inverters=len(alphas),
        alarms=0,
    )


def as_shown(state: ControllerState) -> ControllerState:
    """With None for a sum over no inverters. On the wire it is 0, as released readers need."""
    if state.reporting_inverters != 0:
        return state
    return msgspec.structs.replace(state, **dict.fromkeys(_OVER_THE_INVERTERS))
