"""The DSO's side: the day-ahead desk, the real-time controller, the ledger and the dashboard."""
