"""What a latency figure was measured on."""

import platform
import re
import struct
import subprocess
import sys
from contextlib import suppress
from pathlib import Path


def processor_name() -> str:
    """The board's or the processor's own name, and the architecture."""
    name = ""
    with suppress(OSError, subprocess.SubprocessError):
        if sys.platform == "linux":
            name = name_in_cpuinfo(Path("/proc/cpuinfo").read_text(errors="replace"))
        elif sys.platform == "darwin":
            name = subprocess.check_output(["sysctl", "-n", "machdep.cpu.brand_string"], text=True).strip()
    return f"{name or platform.processor() or 'unknown processor'} ({platform.machine()})"


def name_in_cpuinfo(cpuinfo: str) -> str:
    # A Raspberry Pi names the board under "Model"; a 64-bit ARM kernel gives no "model name".
    for key in ("Model", "model name", "Hardware"):
        if found := re.search(rf"^{key}[ \t]*:[ \t]*(\S.*)$", cpuinfo, re.MULTILINE):
            return " ".join(found[1].split())
    return ""


def system_name() -> str:
    return f"{platform.system()}, {8 * struct.calcsize('P')}-bit Python {platform.python_version()}"
