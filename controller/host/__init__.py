"""All of a controller's I/O. Start at `host`, which runs a feeder on a link and a clock.

Its `saver` keeps the feeder's files, and `certificates` watches their expiry. `service` adds all
that runs beside it in `feederflex controller`: the ledger, the web server and the nightly bid.
"""
