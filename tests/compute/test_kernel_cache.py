import subprocess
import sys
from pathlib import Path

FILES = {
    "factor.py": "FACTOR = 1.0",
    "inner.py": "from hetero.compute.compiled import step\n@step\ndef shifted(x):\n    return x + 1.0",
    "middle.py": "import inner\nfrom hetero.compute.compiled import step\n"
    "@step\ndef passed_on(x):\n    return inner.shifted(x)",
    "outer.py": "from factor import FACTOR\nfrom middle import passed_on\nfrom hetero.compute.compiled import kernel\n"
    "@kernel\ndef scaled(x):\n    return FACTOR * passed_on(x)",
}


def result_and_cache_hits():
    program = "from outer import scaled; print(scaled(1.0), len(scaled.stats.cache_hits))"
    return subprocess.run(
        [sys.executable, "-B", "-c", program], capture_output=True, text=True, check=True
    ).stdout.split()


def test_an_edit_in_another_file_reaches_a_cached_kernel():
    for name, text in FILES.items():
        Path(name).write_text(text)
    assert result_and_cache_hits() == ["2.0", "0"]
    assert result_and_cache_hits() == ["2.0", "1"]
    Path("inner.py").write_text(FILES["inner.py"].replace("1.0", "2.0"))
    assert result_and_cache_hits() == ["3.0", "0"]
    Path("factor.py").write_text("FACTOR = 5.0")
    assert result_and_cache_hits() == ["15.0", "0"]
