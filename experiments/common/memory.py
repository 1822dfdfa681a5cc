"""This process's peak memory. It imports nothing heavy, so it does not add to what it measures."""

from pathlib import Path


def peak_mib() -> float | None:
    """The peak resident size so far, in MiB, or None on other systems than Linux."""
    status = Path("/proc/self/status")
    if not status.exists():
        return None
    return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
