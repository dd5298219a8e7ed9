"""The machine that a figure was measured on."""

import platform
from pathlib import Path


def processor() -> str:
    """Its name and family, since a virtual machine may give one name to several generations."""
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    facts = {key.strip(): x.strip() for key, _, x in (line.partition(":") for line in lines)}
    if "model name" not in facts:
        return platform.processor() or platform.machine()
    return f"{facts['model name']}, family {facts.get('cpu family', 'unknown')}"
