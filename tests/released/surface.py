"""What a program can rely on, as plain data. Run as a module, it prints that for a new release."""

import argparse
import dataclasses
import enum
import inspect
import json
import pkgutil
import typing

import msgspec
import typer.main

import feederflex
from controller.settings.bid import BacktestSettings, BidSettings
from edge.cli import _parser
from feederflex.cli import app

MAKERS = ("GoodWe", "Growatt", "Huawei", "Solis", "Sungrow", "Victron")
# Beside `feederflex.__all__`: the names that the manual shows.
SHOWN = (
    "feederflex.Strategy.prices",
    "edge.drivers.watch",
    "edge.settings.DeviceSettings",
    *(f"simulator.devices.{name}" for name in ("Battery", "Faults", "Hybrid", "Inverter", "Meter")),
    *(f"simulator.devices.{name}" for name in ("Inverter.advance", "serve", "serve_banks")),
    *(f"simulator.devices.makers.{name}" for name in MAKERS),
)
# The members that it shows, beside the fields of settings.
MEMBERS = {
    "feederflex.Backtest": ("summary",),
    "feederflex.Grid": ("inverter_nodes", "inverters", "v_max_pu"),
    "feederflex.Hosting": ("probes", "summary"),
    "feederflex.Prices": ("balancing", "headroom_mw", "limits"),
    "feederflex.Run": ("devices", "feeder", "summary", "taps"),
    "feederflex.Settlement": ("gaps", "owners", "slots", "statements", "summary"),
    "feederflex.Situation": ("balance", "estimate", "readings"),
    **{f"simulator.devices.makers.{name}": ("units",) for name in MAKERS},
}
# Those that only an instance has. The columns of a table count as its members.
ATTRIBUTES = {
    "feederflex.Situation": [
        *(f"readings.{name}" for name in ("v_pu", "p_mw", "q_mvar", "available_mw")),
        *(f"estimate.{name}" for name in ("v_pu", "loading", "export_mw", "metered")),
        *(f"balance.{name}" for name in ("reference_mw", "price_min", "price_max")),
    ],
    **{f"simulator.devices.{name}": ["phase_v_pu"] for name in ("Battery", "Hybrid", "Inverter")},
    "simulator.devices.Meter": ["phase_v_pu", "phase_kva"],
}
# A program is handed these, and does not make them.
RESULTS = ("Backtest", "Grid", "Hosting", "Run", "Settlement", "Situation")
# What `**settings` takes.
FURTHER_KEYWORDS = {"feederflex.bid": BidSettings, "feederflex.backtest": BacktestSettings}


def commands():
    """For each command: its arguments in order, and its flags, each with its choices."""
    root = typer.main.get_command(app)
    found = {}
    for name, command in {"": root, **root.commands}.items():
        found[name] = entry = {"arguments": [], "flags": {}}
        for parameter in command.params:
            choices = dict.fromkeys(_choices(parameter.type_descriptor.annotation), True)
            told = {"required": parameter.required, "choices": choices}
            if parameter.envvar:
                told["variable"] = parameter.envvar
            if parameter.param_type_name == "argument":
                entry["arguments"].append(told)
                continue
            for flag in (*parameter.opts, *parameter.secondary_opts):
                entry["flags"][flag] = told | {"repeats": parameter.multiple}
    return found | _gateway_commands()


def _choices(hint):
    if typing.get_origin(hint) is typing.Literal:
        return typing.get_args(hint)
    if isinstance(hint, enum.EnumType):
        return [member.value for member in hint]
    return [choice for part in typing.get_args(hint) for choice in _choices(part)]


def _gateway_commands():
    (group,) = (each for each in _parser()._actions if isinstance(each, argparse._SubParsersAction))
    found = {}
    for name, parser in group.choices.items():
        found[f"feederflex-edge {name}"] = entry = {"arguments": [], "flags": {}}
        for action in parser._actions:
            told = {"required": action.required}
            entry["flags"] |= dict.fromkeys(action.option_strings, told)
            entry["arguments"] += [] if action.option_strings else [told]
    return found


def describe(name):
    """How a name is called, and all that a class has without an underscore."""
    thing = pkgutil.resolve_name(name)
    parameters = _parameters(thing)
    if any(p.kind is p.VAR_KEYWORD for p in parameters) and name in FURTHER_KEYWORDS:
        parameters = _parameters(FURTHER_KEYWORDS[name]) + parameters
    members = []
    if inspect.isclass(thing):
        members = [name for name in dir(thing) if not name.startswith("_")]
        if dataclasses.is_dataclass(thing):
            members += [field.name for field in dataclasses.fields(thing)]
    return {
        "positional": [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD],
        "keywords": {
            p.name: {"required": p.default is p.empty}
            for p in parameters
            if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
        },
        "members": dict.fromkeys(sorted(members), True),
    }


def _parameters(thing):
    try:
        return list(inspect.signature(thing).parameters.values())
    except ValueError:
        return []


def names():
    """Each public name, with no more of it than is promised."""
    found = {}
    for name in (*(f"feederflex.{each}" for each in feederflex.__all__), *SHOWN):
        whole = describe(name)
        is_settings = not whole["positional"]
        shown = MEMBERS.get(name, whole["keywords"] if is_settings else ())
        members = {"members": {each: True for each in shown if each in whole["members"]}}
        found[name] = members if name.removeprefix("feederflex.") in RESULTS else whole | members
    return found


def plain(settings, folder):
    """Loaded settings as JSON would hold them, with paths from their folder."""
    return json.loads(msgspec.json.encode(settings, enc_hook=lambda p: str(p.relative_to(folder))))


def missing(old, new, place=""):
    """Where `new` lacks or changes something of `old`. It may have more keys and longer lists."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            if key in new:
                yield from missing(value, new[key], f"{place}/{key}")
            else:
                yield f"{place}/{key} is gone"
    elif isinstance(old, list) and isinstance(new, list) and len(old) <= len(new):
        for index, value in enumerate(old):
            yield from missing(value, new[index], f"{place}/{index}")
    elif old != new:
        yield f"{place} was {old!r}, and is {new!r}"


if __name__ == "__main__":
    print(json.dumps({"commands": commands(), "names": names(), "attributes": ATTRIBUTES}))
