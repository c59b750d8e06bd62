"""Lotka and Volterra's predator and prey, for `msll fit examples/model.py examples/pelts.csv`."""

import msll_large as ms


def rhs(t, x, p):
    hare, lynx = x
    a, b, c, d = p  # births of hares, predation, deaths of lynxes, births of lynxes
    return [a * hare - b * hare * lynx, -c * lynx + d * hare * lynx]


model = ms.Model(rhs, states=["hare", "lynx"], params=["a", "b", "c", "d"])
