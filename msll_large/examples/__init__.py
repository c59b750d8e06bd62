"""Worked examples, to read and to run.

`python -m msll_large.examples` is `msll demo`. Each module also runs by itself, as in
`python -m msll_large.examples.neural_mass`.
"""
