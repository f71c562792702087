"""A running system and simulated handsets, for the demo and the tests."""
