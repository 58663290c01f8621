"""Prices, every tick, with no I/O. Start at `tick`, and then `feeder`, which drives it.

`estimation` turns readings into the state of the feeder. An operator's `orders` and the
`regulators` bound what `pricing` may make of that. `alarms` and `summary` tell of the result. Each
of these keeps what lasts in the way that `memory` sets out.
"""
