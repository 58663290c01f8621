"""What every long-running service is built from. Start at `process`.

`settings` reads its file, `clock` gives it the time, and `stored` keeps what it writes. `link` is
its MQTT client, `broker` that client's settings, and `embedded_broker` a server for where there is
none. `text` makes names fit for its log. `isolation` keeps a library that crashes on a user's file
from ending the service.
"""
