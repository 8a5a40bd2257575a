"""The cliques of a chordal extension of a graph, by minimum-degree elimination."""

import heapq
from collections import defaultdict
from collections.abc import Iterable
from itertools import combinations

Clique = tuple[int, ...]


def find_cliques(edges: Iterable[tuple[int, int]], largest: int) -> list[Clique]:
    """Maximal cliques of at most `largest` nodes, in ascending order, which cover every edge.

    Where every node left has too many neighbours, one gives up its newest edges first. The graph
    is then not quite chordal, which only weakens a relaxation.
    """
    edges = sorted({(min(edge), max(edge)) for edge in edges if edge[0] != edge[1]})
    neighbours: dict[int, dict[int, int]] = defaultdict(dict)
    """With the length of the shortest path that each edge stands for."""
    for a, b in edges:
        neighbours[a][b] = neighbours[b][a] = 1
    queue = sorted((len(others), node) for node, others in neighbours.items())
    cliques, holding = list[Clique](), defaultdict[int, list[set[int]]](list)
    while queue:
        degree, node = heapq.heappop(queue)
        if node not in neighbours or degree != len(neighbours[node]):
            continue
        others = neighbours.pop(node)
        kept = sorted(others, key=others.__getitem__)[: largest - 1]
        for a, b in combinations(kept, 2):
            length = min(others[a] + others[b], neighbours[a].get(b, len(edges)))
            neighbours[a][b] = neighbours[b][a] = length
        for other in others:
            del neighbours[other][node]
            heapq.heappush(queue, (len(neighbours[other]), other))
        if kept and not any({node, *kept} <= earlier for earlier in holding[node]):
            cliques.append(tuple(sorted(clique := {node, *kept})))
            for other in kept:
                holding[other].append(clique)
    covered = {pair for clique in cliques for pair in combinations(clique, 2)}
    return cliques + [edge for edge in edges if edge not in covered]
