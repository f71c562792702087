"""SIP: the sippy library behind a small typed interface, and how each service is encoded."""
