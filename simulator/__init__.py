"""The bench: an AC plant behind Modbus devices, with profiles, faults, scoring and reports."""
