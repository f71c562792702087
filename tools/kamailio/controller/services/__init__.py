"""The procedures of TS 23.379. Each asks the rules, then tells the node and the clients."""
