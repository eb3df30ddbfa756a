"""Real nodes under random faults, and a check of what their clients were told: `./dev chaos`.

`clients`, `readers` and `faults` act on the cluster and write down a `history`. `checker` judges
that and nothing else, so it can be tested with no cluster. `report` prints, and `__main__` joins
the parts.
"""
