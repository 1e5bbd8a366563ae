import tomllib

import qpinn
from qpinn.catalogue import example


def edited(name, changes):
    """An example with dotted keys set, or removed where the value is None."""
    keys = tomllib.loads(example(name))
    for path, value in changes.items():
        *tables, last = path.split(".")
        table = keys
        for step in tables:
            table = table.setdefault(step, {})
        if value is None:
            del table[last]
        else:
            table[last] = value
    return qpinn.Portfolio(**keys)
