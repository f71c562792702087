"""The media nodes. A pair counts as one node, which briefly does not answer during a failover."""
