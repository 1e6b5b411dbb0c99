"""No modules import each other in a cycle.

The `acyclic_siblings` contract in pyproject.toml compares only the children of each package. This
test also finds a cycle that passes through a package's `__init__.py`.
"""

from graphlib import TopologicalSorter

import grimp


def test_the_modules_can_be_ordered_by_their_imports():
    graph = grimp.build_graph("agentbus", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert set(TopologicalSorter(imports).static_order()) == graph.modules
