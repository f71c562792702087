"""The media nodes. A pair is one node here: an address that falls silent for a moment at a failover."""
