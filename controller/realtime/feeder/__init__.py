"""One feeder's logic, with no I/O. Start at `feeder`, which a host drives.

It hears its `gateways` and takes an operator's `orders`, and steers while it holds the `lease`. All
that it wants done goes into its `outbox`. `state` is the file that it resumes from, and the `view`
is what observers see of it.
"""
