"""The gateway's side: the agent, its fallback, and inverter and meter drivers."""
