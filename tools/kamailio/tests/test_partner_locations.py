"""A user of the province asks where users of the city are."""

import pytest

from harness.location import asks_where, coordinate_in, encoded, next_element, report_at, reports
from harness.site import Site

from .checks import refused
from .test_locations import HERE, THERE, restricts, told_where

TESS, SPY = "tess@city.example", "spy@city.example"


def test_partner_asks_its_client_and_passes_the_report_on(province: Site, city: Site) -> None:
    scout, tess = province["scout"], city["tess"]
    asks_where(scout, TESS).expect(200)
    next_element(tess, "Configuration")
    next_element(tess, "Request")
    reports(tess, report_at(*HERE))
    assert coordinate_in(told_where(scout, TESS)) == encoded(*HERE)

    asks_where(scout, TESS, "uma@city.example").expect(200)
    assert told_where(scout, TESS).info["location-age"].isdigit()
    assert coordinate_in(told_where(scout, "uma@city.example")) == ()

    asks_where(scout, TESS, refresh=True).expect(200)
    next_element(tess, "Request")
    reports(tess, report_at(*THERE))
    assert coordinate_in(told_where(scout, TESS)) == encoded(*THERE)


@pytest.mark.parametrize(
    ("asker", "listed", "cause", "warning"),
    [
        ("bob", [TESS], "lacks the right ask-location", 193),
        ("clerk", [TESS], "may not ask where", 193),
        ("scout", [TESS, "bob"], "only one system", 192),
        ("scout", [TESS, "nobody@city.example"], "no user of city.example", 192),
        ("scout", ["sergeant@city.example"], "no user of city.example", 192),
    ],
)
def test_refusal(province: Site, city: Site, asker: str, listed: list[str], cause: str, warning: int) -> None:
    reports(city["tess"], report_at(*HERE))
    refused(asks_where(province[asker], *listed), 403, cause, warning)


def test_partner_without_the_right_and_a_restriction_are_refused(province: Site, city: Site) -> None:
    spy = city["spy"]
    reports(province["bob"], report_at(*HERE))
    refused(asks_where(spy, "bob@province.example"), 403, "city.example lacks the right ask-location", 193)
    reports(spy, report_at(*HERE))
    restricts(spy)
    refused(asks_where(province["scout"], SPY), 403, "has restricted", 193)
