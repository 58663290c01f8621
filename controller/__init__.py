"""The DSO's side. Start at `host`, which runs it all.

`realtime` sets prices each tick and `dayahead` makes the bid; both stand on `grid`, the network
model. `scada` feeds the ticks, and `ledger`, `web` and `integrations` watch them. `settings`
holds every setting and `tables` reads users' tables, and those two import nothing from the rest.
"""
