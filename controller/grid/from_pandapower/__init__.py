"""A pandapower network as our model. Start at `understand`, below.

`file` reads it as data alone, or one of the `other_formats`, and `checks` names what is wrong with
it. `internals` takes the matrices from pandapower, for one phase or three, and `admittances` makes
a draft of them, with the `ratings` and the `tap_changers`. `elements` finds loads and inverters,
and `shapes` SimBench's.
"""

import pandapower

from controller.grid.contents import Contents, finish
from controller.grid.from_pandapower.admittances import draft_of
from controller.grid.from_pandapower.checks import check_network
from controller.grid.from_pandapower.elements import contents_of
from controller.grid.from_pandapower.file import read_network
from controller.grid.from_pandapower.internals import internals, metered_elements
from controller.grid.model import Model
from controller.settings.network import Changes

__all__ = ["read_network", "understand"]


def to_model(net: pandapower.pandapowerNet, changes: Changes) -> tuple[Model, Contents]:
    check_network(net)
    notes: list[str] = []
    draft = draft_of(net, internals(net, changes, notes), metered_elements(net, changes), notes)
    return finish(draft, contents_of(net, draft, changes, notes))
