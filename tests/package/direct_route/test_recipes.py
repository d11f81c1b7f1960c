"""The manual's recipes that start processes, as files, with each way of starting one."""

import multiprocessing
import re
import sys

import pytest


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
@pytest.mark.parametrize("page", ["analysis.md", "live.md"])
def test_a_recipe_runs_on_the_direct_route(run, root, tmp_path, page, method):
    pattern = r"```python\n([^`]*__main__[^`]*)```\s+```text\n([^`]*)```"
    ((code, output),) = re.findall(pattern, (root / "docs" / page).read_text())
    choice = f"import multiprocessing\nmultiprocessing.set_start_method({method!r}, force=True)\n"
    (tmp_path / "recipe.py").write_text(choice + code)
    done = run(sys.executable, "recipe.py", cwd=tmp_path, DELTARICE_EXPLAIN=1)
    assert done.stdout == output
    # A monitor that finds nothing new reads an empty slice.
    assert all("the index is empty" in line for line in done.stderr.splitlines())
