"""Finds the floorplane binary."""

import os
import shutil
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[4]


def node_binary() -> str:
    target = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target"))
    binary = shutil.which(os.environ.get("FLOORPLANE") or target / "debug/floorplane")
    if not binary:
        sys.exit("The node was not found. Run `cargo build`, or name the floorplane binary in FLOORPLANE.")
    return binary
