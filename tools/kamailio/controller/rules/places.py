"""Where a user is, and the areas that the profile names."""

import math
import re
from dataclasses import dataclass

from .toml_table import Table

EARTH_RADIUS_M = 6_371_000
MAX_RADIUS_M = 1_000_000
ECGI = re.compile(r"[0-9]{5,6}[01]{28}")
"""A cell: its country and network codes, and then its identity in binary."""


@dataclass(frozen=True)
class Coordinate:
    """A point as the two 24-bit integers of TS 23.032 6.1."""

    latitude: int
    longitude: int

    @property
    def degrees(self) -> tuple[float, float]:
        """The latitude has a sign bit, and the longitude is in two's complement."""
        latitude = self.latitude % 2**23 * 90 / 2**23
        longitude = self.longitude - 2**24 if self.longitude >= 2**23 else self.longitude
        return -latitude if self.latitude >= 2**23 else latitude, longitude * 360 / 2**24


@dataclass(frozen=True)
class Location:
    """One location report. It may have a coordinate, a cell, both or neither."""

    document: str
    """The body that passes the report on."""
    coordinate: Coordinate | None = None
    ecgi: str | None = None


@dataclass(frozen=True)
class Circle:
    latitude: float
    longitude: float
    radius_m: float

    @property
    def is_valid(self) -> bool:
        return abs(self.latitude) <= 90 and abs(self.longitude) <= 180 and 1 <= self.radius_m <= MAX_RADIUS_M

    def contains(self, point: Coordinate) -> bool:
        """Measures the distance on a sphere, by the haversine formula."""
        latitude, longitude = map(math.radians, point.degrees)
        own_latitude = math.radians(self.latitude)
        north = math.sin((latitude - own_latitude) / 2) ** 2
        east = math.sin((longitude - math.radians(self.longitude)) / 2) ** 2
        haversine = north + math.cos(latitude) * math.cos(own_latitude) * east
        return 2 * EARTH_RADIUS_M * math.asin(math.sqrt(min(haversine, 1))) <= self.radius_m


@dataclass(frozen=True)
class Area:
    """A user is in an area if its last report lies in the circle, or names one of the cells."""

    circle: Circle | None
    cells: frozenset[str] = frozenset()

    def contains(self, location: Location | None) -> bool:
        if not location:
            return False
        if self.circle and location.coordinate and self.circle.contains(location.coordinate):
            return True
        return location.ecgi in self.cells


def read_areas(tables: Table) -> dict[str, Area]:
    areas = {}
    for name in tables:
        table = tables.table(name)
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,64}", name):
            tables.fail(name, "must be a name of up to 64 letters, digits, dots, dashes and underscores")
        cells = table.texts("cells")
        if not all(map(ECGI.fullmatch, cells)):
            table.fail("cells", "must each be an ECGI: the MCC and the MNC, and then 28 binary digits")
        circle = None
        if not cells or any(key in table for key in ("latitude", "longitude", "radius_m")):
            circle = Circle(
                table.number("latitude", -90, 90),
                table.number("longitude", -180, 180),
                table.number("radius_m", 1, MAX_RADIUS_M),
            )
        table.finish()
        areas[name] = Area(circle, frozenset(cells))
    return areas


@dataclass(frozen=True)
class LocationSettings:
    report_s: int
    """The interval at which clients are told to report, or 0 for none."""
    report_m: int
    """The distance after which clients are told to report, or 0 for none."""
    min_interval_s: int
    fresh_s: float
    wait_s: float

    @classmethod
    def read(cls, table: Table) -> "LocationSettings":
        settings = cls(
            report_s=table.count("report_s", 0, 0, 86400),
            report_m=table.count("report_m", 0, 0, MAX_RADIUS_M),
            min_interval_s=table.count("min_interval_s", 10, 1, 3600),
            fresh_s=table.seconds("fresh_s", 30),
            wait_s=table.seconds("wait_s", 10, 60),
        )
        if 0 < settings.report_s < settings.min_interval_s:
            table.fail("report_s", f"is less than min_interval_s, which is {settings.min_interval_s}")
        table.finish()
        return settings

    @property
    def has_triggers(self) -> bool:
        return bool(self.report_s or self.report_m)
