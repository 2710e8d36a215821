"""Where the long simulations are kept between calls, so that an interrupted `make tables` resumes."""

import hashlib
import sys
from pathlib import Path

import hetero

ROOT = Path(__file__).parents[1]


def runs_folder():
    """The script's argument, or a folder named after the package's code, so that changed code reuses no old result."""
    if len(sys.argv) > 1:
        return Path(sys.argv[1])
    sources = sorted(Path(hetero.__file__).parent.rglob("*.py"))
    return ROOT / "results" / "runs" / hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
