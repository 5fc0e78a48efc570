"""The kinds of training. Each draws its own network and bound from the global generators.

The peers' runs are stored by kind and seed, so delete a kind's results after changing it.
"""

from benchmarks.population import aside, design

DESIGN, SET_ASIDE = design.KINDS, aside.KINDS
KINDS = {kind.__name__: kind for kind in DESIGN + SET_ASIDE}
