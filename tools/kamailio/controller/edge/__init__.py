"""Kamailio in front of the services. `launch` and `settings` run in the controller, and the rest inside Kamailio."""
