"""Feederflex."""
