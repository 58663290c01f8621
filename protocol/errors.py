"""The errors that Feederflex raises on purpose. Anything else is a bug."""


class FeederflexError(Exception):
    """Something could not be done. Commands print the message and exit with 1."""


class InputError(FeederflexError):
    """Bad input. The message names the file, the place and the remedy; commands exit with 2."""
