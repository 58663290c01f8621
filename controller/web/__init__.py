"""Watching and ordering a controller over HTTP. Start at `server`, which puts it together.

`monitor` remembers the recent ticks, and `metrics` shows them to Prometheus. The dashboard in
`static` reads from `data`, which serves the `views` and the `layout`, and acts through `actions`.
The `listener` limits the connections. Each request first passes the `guard`, which asks `logins`
about the `users`.
"""
