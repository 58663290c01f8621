"""From a pandapower network to power flows and sensitivities."""
