"""The real-time controller: from telemetry to a price for each inverter, every tick."""
