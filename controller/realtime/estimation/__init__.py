"""What state the feeder is in. Start at `estimate`.

`readings` keeps the latest telemetry, and `fleet` makes each inverter's range from it. `loads` is
the first guess. `sensors` decides which voltages to believe, and `frozen_meters` which powers.
`fit` corrects the guess by `least_squares`, with `branch_meters` and `tap_tracking`.
`model_mismatch` finds where the readings contradict the network file.
"""
