"""The decisions: who may, and who is next. Nothing here knows of SIP, the node or a clock."""
