"""Runs at real costs that leave a ledger, for tests and benchmarks."""

import asyncio
import contextlib
import dataclasses
from unittest import mock

import msgspec
import numpy as np

from controller.realtime.estimation.readings import Inbox
from controller.settings.ledger import LedgerSettings
from edge.settings import CostSettings
from rigs.bench import ieee37
from simulator.inputs.scenario import Owners, Scenario
from simulator.inputs.trial import prepare
from simulator.runs.ledger import open_ledger
from simulator.runs.runner import Watchers, run_trial

TARIFF = 80.0


def real_owners(**more):
    return Owners(pv=CostSettings(c=TARIFF), **more)


def crossing(profile):
    """The same sun, whose clouds take a minute and a half to cross `ieee37`."""
    late = {
        device.name: np.interp(profile.ts - 2.5 * device.bus, profile.ts, profile.pv)
        for device in ieee37().inverters
    }
    return dataclasses.replace(profile, overrides=late)


def overstating(name, factor, *, within_rating=True, always=False):
    """Unless `always`, it lies only while it is curtailed, when its output cannot give it away."""

    def tamper(device, told):
        if device == name and (always or told.available_kw > told.p_kw):
            most_kw = told.rating_kva if within_rating else np.inf
            return {"available_kw": min(factor * told.available_kw, most_kw)}
        return {}

    return tamper


def booked(folder, profile, strategy="lookahead", *, bid=(), tamper=None, sensor=True, **scenario):
    """The finished run. `tamper` gives the fields to change in a device's telemetry."""
    scenario = {
        "owners": real_owners(),
        "ledger": LedgerSettings(payments="compensation"),
    } | scenario
    trial = prepare(ieee37(), profile, bid, Scenario(**scenario), sensor=sensor)
    accept = Inbox.accept

    def accept_tampered(inbox, index, told, now_s):
        changes = tamper(trial.grid.devices[index].name, told)
        return accept(inbox, index, msgspec.structs.replace(told, **changes), now_s)

    tampering = mock.patch.object(Inbox, "accept", accept_tampered)
    with open_ledger(trial, folder) as ledger, tampering if tamper else contextlib.nullcontext():
        done = asyncio.run(
            run_trial(trial, strategy, watchers=Watchers(observers=[ledger.observe]))
        )
        done.paid = ledger.publish()
    return done
