"""What was bid, priced, delivered and owed."""
