"""How a load's power follows its voltage w, as a share of the voltage that it is rated for.

Between `w_min` and `w_max`, P and Q each go with z·w² + i·w + k·wⁿ. Above that range the load is
an impedance. Below it, its current falls in a straight line to `w_low`, and then it is its
nominal impedance. These are OpenDSS's rules, and they cover all of its load models.
"""

import numpy as np

from controller.arrays import record_type
from controller.jit import kernel

LAW = record_type(z=float, i=float, k=float, n=float, z_above=float, i_at_low=float, i_at_min=float)
LOAD_MODEL = record_type(rated_pu=float, w_low=float, w_min=float, w_max=float, p=LAW, q=LAW)


@kernel
def _follow(model: np.record, law: np.record, w: float) -> tuple[float, float]:
    if w > model.w_max:
        return law.z_above * w * w, 2.0 * law.z_above * w
    if w > model.w_min:
        rest = law.k * w**law.n if law.n else law.k
        return (law.z * w + law.i) * w + rest, 2.0 * law.z * w + law.i + law.n * rest / w
    if w > model.w_low:
        rise = (law.i_at_min - law.i_at_low) / (model.w_min - model.w_low)
        current = law.i_at_low + rise * (w - model.w_low)
        return w * current, current + w * rise
    return w * w, 2.0 * w


@kernel
def demand(model: np.record, nominal_mva: complex, v_pu: float) -> tuple[complex, complex]:
    """The power that a load takes at this voltage, and its derivative in the voltage."""
    p, p_slope = _follow(model, model.p, v_pu / model.rated_pu)
    q, q_slope = _follow(model, model.q, v_pu / model.rated_pu)
    return (
        complex(nominal_mva.real * p, nominal_mva.imag * q),
        complex(nominal_mva.real * p_slope, nominal_mva.imag * q_slope) * (1.0 / model.rated_pu),
    )
