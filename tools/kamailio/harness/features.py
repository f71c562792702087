"""The headers by which an MCPTT client and its server know each other (TS 24.379)."""

from .sip import Headers

SERVICE = "urn:urn-7:3gpp-service.ims.icsi.mcptt"
TAGS = ("+g.3gpp.mcptt", '+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"')
ACCEPT_CONTACT = [f"*;{tag};require;explicit" for tag in TAGS]
SERVICE_HEADERS: Headers = {"P-Preferred-Service": SERVICE, "Accept-Contact": ACCEPT_CONTACT}
