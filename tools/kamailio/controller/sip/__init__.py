"""SIP: transactions and dialogs with Kamailio as the only peer, and how each service is encoded."""
