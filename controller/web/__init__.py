"""Watching a controller over HTTP: the dashboard, `/metrics` and `/healthz`."""
