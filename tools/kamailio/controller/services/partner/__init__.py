"""Groups that span this system and a partner system (TS 23.379 10.6.2.4, 10.12). docs/partners.md describes them."""
