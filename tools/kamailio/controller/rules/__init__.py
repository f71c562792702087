"""Decisions on what a user may do, and whom to ring next. This package uses no SIP, node or clock."""
