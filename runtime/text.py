"""Other people's words, such as a bus's name, made fit to show."""


def printable(text: str) -> str:
    """On one line, and with nothing that a terminal would obey."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else " " for letter in text)
