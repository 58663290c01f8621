"""What the parts agree on. Start at `messages` and `topics`, and then `owner`, the owner's step.

`orders` are an operator's, and `errors` are what any part raises for its user. `sunspec` has the
register models.
"""
