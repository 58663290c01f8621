"""Many owners at once on an AC plant, for measuring the controller alone.

They take the real owner's step and keep within their headroom, but have no Modbus and no deadband.
"""

import numpy as np

from controller.grid.flow.powerflow import exported_mva, no_load_flow, solve_flow
from protocol.messages import State, Telemetry
from protocol.owner import Cost, Envelope, owner_step

COST = Cost(3.0, 1.0, 0.0, 0.0, 1 / 6, 1 / 2)
LOAD_SHARE = 0.4


def sun(tick):
    """Synthetic: it swings between 0.45 and 1 in two minutes, by up to 7 % of rating a tick."""
    return 0.725 - 0.275 * np.cos(2 * np.pi * tick / 24)


class Fleet:
    def __init__(self, grid):
        self.grid, self.seq = grid, 0
        self._flow = no_load_flow(grid.circuit)
        self._ratings = grid.rating_mva.tolist()
        self._set = [complex(rating) for rating in self._ratings]
        self._steps = [{}] * len(self._ratings)

    def measure(self, pv_share):
        """Solve the plant, and yield each device's telemetry."""
        grid, wanted = self.grid, np.array(self._set)
        available = pv_share * grid.rating_mva
        circle = np.sqrt(np.maximum(grid.rating_mva**2 - wanted.imag**2, 0))
        power = np.minimum(np.minimum(available, wanted.real), circle) + 1j * wanted.imag
        injection = np.zeros_like(grid.load_mva)
        injection[grid.inverter_nodes] += power
        if not solve_flow(grid.circuit, injection, LOAD_SHARE * grid.load_mva, self._flow):
            raise RuntimeError("The plant has no solution")
        self.seq += 1
        self.v_pu = np.abs(self._flow.v)
        self._available, self._power = available.tolist(), power.tolist()
        v_pu = self.v_pu.tolist()
        common = {
            "seq": self.seq,
            "ts": 0.0,
            "epoch": 1,
            "state": State.CONTROLLED,
            "state_code": 0,
        }
        for i, device in enumerate(grid.inverters):
            yield Telemetry(
                kind="pv",
                v_pu=v_pu[device.first_port],
                p_kw=1e3 * self._power[i].real,
                q_kvar=1e3 * self._power[i].imag,
                available_kw=1e3 * self._available[i],
                rating_kva=1e3 * device.rating_mva,
                q_max_kvar=1e3 * device.rating_mva,
                controls_p=True,
                controls_q=True,
                **self._steps[i],
                **common,
            )
        for meter, source in zip(grid.meters, grid.circuit.sources, strict=True):
            export_kva = 1e3 * exported_mva(source, self._flow)
            yield Telemetry(
                kind="meter",
                v_pu=v_pu[meter.first_port],
                p_kw=export_kva.real,
                q_kvar=export_kva.imag,
                **common,
            )

    def answer(self, i, incentive):
        if i >= len(self._ratings):
            return
        rating, available = self._ratings[i], self._available[i]
        envelope = Envelope(0.0, available, available, rating, rating)
        p, q = owner_step(available, 0.0, incentive.alpha, incentive.beta, COST, envelope)
        self._steps[i] = {
            "alpha": incentive.alpha,
            "beta": incentive.beta,
            "step_p_kw": 1e3 * (p - available),
            "step_q_kvar": 1e3 * q,
            "p_saturated": p <= 0,
            "q_saturated": p * p + q * q >= rating * rating * (1 - 1e-9),
        }
        limit = p if p < available - 1e-3 * rating else rating
        self._set[i] = complex(min(limit, self._power[i].real + incentive.headroom_kw / 1e3), q)
