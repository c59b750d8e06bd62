"""Measurements from a user's file or data frame, as the arguments of each experiment.

A table passes through these steps, each with its modules.

1. `_text` and `_workbook` turn bytes into a `Grid`: rows of cells that mean nothing yet.
2. `_header` finds the headings among titles and notes, and `_body` gathers the cells below them
   into columns.
3. `_roles` gives each column a role, from the pool of `_layout`: `_time_source` finds the time,
   `_outputs` the measurements, `_dosing` the doses, and `_inputs` the conditions and sigmas.
4. `_numbers` and `_times` read those columns, and `_totals` refuses rows that sum up others.
5. `_assemble` divides the rows among the experiments, and `_schedule` orders their doses.

What could be read in two ways raises `TableError`, and what is read on an assumption gives a
`TableWarning`. Both say where, and name the option that settles it.
"""

from msll_large.io._tables._assemble import Table
from msll_large.io._tables._grid import TableError, TableWarning
from msll_large.io._tables._options import TableOptions
from msll_large.io._tables._read import read_frame, read_table

__all__ = ["Table", "TableError", "TableOptions", "TableWarning", "read_frame", "read_table"]
