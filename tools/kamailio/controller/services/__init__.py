"""The procedures of TS 23.379. Each checks the rules, and then updates the node and signals the clients."""
