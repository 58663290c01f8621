"""A site's certificates: issuing and renewing them, and the access rules that follow from them."""

import datetime as dt
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from controller.settings import ControllerSettings
from feederflex.site import access
from feederflex.site.authority import (
    Credential,
    identity,
    issue,
    new_authority,
    read_certificate,
    renewed,
)
from feederflex.site.plan import Plan
from feederflex.site.writing import Files, create_all, renderer, writing
from protocol.errors import InputError
from protocol.topics import CONTROLLER, Topics, checked_name
from runtime.broker import Address
from runtime.link.certificates import NOTICE_S
from runtime.settings import load_settings
from runtime.stored import replace_file

AUTHORITY = "tls/ca"
BROKER = "broker"
FIRST_OPERATOR = "operators/operator"

# A certificate is known by its stem: its path within the site, less the ending.
_BROKERS = f"{BROKER}/{BROKER}"


class _Site(NamedTuple):
    """As much of a `Plan` as certificates need."""

    feeder: str
    brokers: Sequence[Address]
    tls: bool = True


def first_credentials(plan: Plan) -> Files:
    shared = plan.ca_site and Credential.read(plan.ca_site / AUTHORITY)
    authority, site = shared or new_authority(plan.feeder), _Site(plan.feeder, plan.brokers)
    stems = [_BROKERS, *(f"tls/{name}" for name in access.SERVICES), FIRST_OPERATOR]
    files, users = _issued(site, authority, stems + [f"gateways/{name}" for name in plan.gateways])
    return authority.files(AUTHORITY) | files | _rules(site, users)


def certify(
    folder: Path,
    gateways: Sequence[str] = (),
    services: Sequence[str] = (),
    operators: Sequence[str] = (),
    monitors: Sequence[str] = (),
) -> list[Path]:
    """Issue certificates, and rewrite the access rules to admit just those in the folder.

    Gives the files written. A certificate that exists is not replaced.
    """
    _check_site(folder)
    settings = load_settings(folder / "controller.toml", ControllerSettings)
    site, known = _Site(settings.feeder, settings.broker.addresses()), [BROKER, *access.SERVICES]
    if unknown := set(services).difference(known):
        raise InputError(f"--service is {min(unknown)!r}. Give one of {', '.join(known)}.")
    if CONTROLLER in gateways:
        raise InputError(f"No gateway may be named `{CONTROLLER}`. Did you mean --service?")
    stems = [_BROKERS if name == BROKER else f"tls/{name}" for name in services]
    for kind, names in (("gateway", gateways), ("operator", operators), ("monitor", monitors)):
        stems += [f"{kind}s/{checked_name(name, f'The {kind}')}" for name in names]

    with writing(folder):
        for stem in stems:
            if any(os.path.lexists(folder / f"{stem}.{end}") for end in ("crt", "key")):
                raise InputError(f"{folder / stem}.crt or .key exists. To replace it, delete both.")
        users = {
            identity(read_certificate(folder / f"{stem}.crt")): stem for stem in _clients(folder)
        }
        files: Files = {}
        if stems:  # Mere revoking needs no key.
            files, new_users = _issued(site, Credential.read(folder / AUTHORITY), stems)
            files = {name: files[name] for name in files if not (folder / name).exists()}
            users |= new_users
        rules = _rules(site, users)
        create_all(folder, files)
        for name, content in rules.items():
            replace_file(folder / name, content)
    return [folder / name for name in (*files, *rules)]


def renew(folder: Path, within_days: float = NOTICE_S / 86_400) -> list[Path]:
    """Give a new term to each certificate that is due, the CA's too. Gives the files written.

    Keys and identities stay. So the rules stand, and an old certificate works until its own end.
    """
    _check_site(folder)
    due_by = dt.datetime.now(dt.UTC) + dt.timedelta(days=within_days)
    with writing(folder):
        paths = [folder / f"{stem}.crt" for stem in (AUTHORITY, _BROKERS, *_clients(folder))]
        found = {path: read_certificate(path) for path in paths if path.exists()}
        due = {path: each for path, each in found.items() if each.not_valid_after_utc <= due_by}
        if not due:
            return []
        authority = Credential.read(folder / AUTHORITY)
        files = {path: renewed(each, authority, path) for path, each in due.items()}
        if paths[0] in files:
            files |= dict.fromkeys(sorted(folder.glob("*/ca.pem")), files[paths[0]])
        for path, content in files.items():
            replace_file(path, content)
    return list(files)


def _check_site(folder: Path) -> None:
    if not (folder / "tls").is_dir():
        raise InputError(f"{folder} has no authority. Give a folder from `feederflex init --tls`.")


def _clients(folder: Path) -> list[str]:
    stems = [f"tls/{name}" for name in access.SERVICES if (folder / f"tls/{name}.crt").exists()]
    for kind in access.FOLDERS:
        for path in sorted(folder.glob(f"{kind}/*.crt")):
            stems.append(f"{kind}/{checked_name(path.stem, f'A certificate in `{kind}`')}")
    return stems


def _issued(
    site: _Site, authority: Credential, stems: Sequence[str]
) -> tuple[Files, dict[str, str]]:
    """Their files, and each client's stem by its identity.

    Folders get the authority's certificate too, so that they can travel alone.
    """
    files: Files = {}
    users = {}
    for stem in dict.fromkeys(stems):
        kind, name = stem.split("/")
        hosts = [address.host for address in site.brokers] if stem == _BROKERS else []
        credential = issue(authority, name, hosts)
        files |= credential.files(stem)
        if kind != "tls":
            files[f"{kind}/ca.pem"] = authority.certificate_pem
        if kind == "operators":
            files[f"{stem}.toml"] = renderer(site)("operator.toml", operator=name)
        if not hosts:
            users[identity(credential.certificate)] = stem
    return files, users


def _rules(site: _Site, users: Mapping[str, str]) -> Files:
    topics = Topics(site.feeder)
    rights = {user: access.rights(topics, *stem.split("/")) for user, stem in users.items()}
    return {
        "broker/mosquitto.acl": access.mosquitto_rules(rights).encode(),
        "broker/nats-users.conf": access.nats_rules(rights).encode(),
    }
