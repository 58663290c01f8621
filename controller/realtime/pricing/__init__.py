"""From the feeder's state to prices. Start at `strategy`, the interface, and then `lookahead`.

`gradient` is the paper's strategy. Any strategy is told what `balancing` wants, and `incentives`
puts its prices into messages. `optimum` runs the `planning` with full knowledge, for the bench and
the bid.
"""
