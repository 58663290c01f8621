"""An operator's orders, which go before all prices. Start at `limits`.

The `book` says which stand. `export_cap` shares out a cap on the export, and `first_release` holds
those gateways that know no limit.
"""
