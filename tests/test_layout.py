import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import grimp

import hetero


def test_no_modules_import_one_another_in_a_circle():
    graph = grimp.build_graph("hetero", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(TopologicalSorter(imports).static_order())  # raises, and names the circle
    assert order.index("hetero.errors") < order.index("hetero.cli.main")


def test_no_folder_is_crowded():
    files = (path for path in Path(hetero.__file__).parent.rglob("*.py") if not path.name.startswith("__"))
    assert {folder: count for folder, count in Counter(path.parent for path in files).items() if count > 20} == {}


def test_a_plain_logit_loads_none_of_the_slow_libraries():
    script = "import atexit, sys; atexit.register(lambda: print(*sys.modules)); import hetero.cli.main as m; m.main()"
    done = subprocess.run([sys.executable, "-c", script, "fit"], capture_output=True, text=True, check=True)
    assert "Logit†: converged" in done.stdout
    assert {"matplotlib", "scipy.stats", "sklearn"} & set(done.stdout.split()) == set()
