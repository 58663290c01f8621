"""What differs between PV, a battery and a hybrid: its range of power, and the set-points that give
a power in it. `role` is what the agent sees of each, and `available` estimates the sun."""

from edge.agent.roles.hybrid import HybridRole
from edge.agent.roles.role import Role
from edge.agent.roles.solar import SolarRole
from edge.agent.roles.storage import StorageRole
from edge.device import Nameplate
from edge.settings import DeviceSettings

__all__ = ["Role", "role_of"]


def role_of(settings: DeviceSettings, nameplate: Nameplate, tick_s: float, at_home: bool) -> Role:
    if nameplate.battery and nameplate.battery.controls_p:
        return HybridRole(settings, nameplate, tick_s)
    if settings.kind == "battery" and nameplate.controls_p:
        # Its own mode serves the home with no writes, if those are too scarce for us to.
        own_mode = at_home and nameplate.p_daily_writes is not None
        return StorageRole(settings, nameplate, tick_s, rests_in_own_mode=own_mode)
    return SolarRole(settings, nameplate, tick_s)
