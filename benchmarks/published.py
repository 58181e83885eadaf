"""The published runs on IBM Marrakesh, by grid."""

from typing import NamedTuple


class Run(NamedTuple):
    layers: int
    shots: int
    two_qubit_gates: int


PUBLISHED = {
    "case9": Run(1, 100, 21),
    "case14": Run(1, 100, 27),
    "case24_ieee_rts": Run(1, 1000, 248),
    "case30": Run(1, 300, 127),
    "case39": Run(2, 2000, 2227),
    "case57": Run(2, 1500, 638),
}
