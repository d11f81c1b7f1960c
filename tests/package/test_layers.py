"""Each part of the command uses only those below it, and the library uses none of them."""

import ast
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import deltarice

PACKAGE = Path(deltarice.__file__).parent
# From the bottom up, as in docs/architecture.md. The first has what every command needs.
LAYERS = [
    ["failure", "report", "system", "atomic", "processes"],
    ["h5"],
    ["samples"],
    ["plan"],
    ["copy", "check"],
    ["recover"],
    ["convert", "imports"],
    ["batch"],
    ["cli"],
]
HEIGHTS = {name: height for height, layer in enumerate(LAYERS) for name in layer}


@pytest.fixture(scope="module")
def imports():
    """The package's modules that each of its modules imports, at its top or in a function."""
    paths = {
        ".".join(("deltarice", *path.relative_to(PACKAGE).with_suffix("").parts)): path
        for path in PACKAGE.rglob("*.py")
    }
    found = {}
    for module, path in paths.items():
        found[module] = set()
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ImportFrom):
                base = resolve_name(
                    "." * node.level + (node.module or ""), module.rpartition(".")[0]
                )
                found[module] |= {base, *(f"{base}.{each.name}" for each in node.names)} & {*paths}
    assert sum(map(len, found.values())) > 300
    return found


def part_of(module):
    _, first, *rest = module.split(".")
    return rest[0] if first == "_tool" and rest != ["__init__"] else None


def test_each_part_uses_only_those_below_it(imports):
    for module, used in imports.items():
        own = part_of(module)
        for other in {*map(part_of, used)} - {None, own}:
            if own is None:
                assert module.endswith("__main__"), f"{module} uses the command"
            else:
                is_below = HEIGHTS[other] < max(HEIGHTS[own], 1)
                assert is_below, f"{module} uses {other}"


def test_no_modules_import_each_other_in_a_circle(imports):
    assert len(list(TopologicalSorter(imports).static_order())) == len(imports)


def test_importing_the_library_loads_nothing_of_the_command(run):
    code = "import sys, deltarice; print([name for name in sys.modules if '._tool' in name])"
    assert run(sys.executable, "-c", code).stdout == "[]\n"
