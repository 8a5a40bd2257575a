"""The formats that powerio reads: its network, reduced to what varflow models.

A network here is powerio's serialised form, a dict of lists of records, changed in place.
"""

from varflow._files.cases.exchange.read import read_exchange

__all__ = ["read_exchange"]
