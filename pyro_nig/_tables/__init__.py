"""Read an analyst's file, choose the columns to model, and write the rows back with results.

Internal to the command, but for `read_fcs`. It imports pandas but never torch.

::

    table = read_table("crabs.csv", ReadOptions(missing=("-999",)))  # "-" is standard input
    data = select_columns(table, columns=None, truth="sp,sex")       # to fit
    data = select_model_columns(table, ["FL", "RW"])                 # to predict

    data.values         # (n, d) floats; NaN is a missing value, and there is no infinity
    data.columns        # the d names
    data.left_out       # {name: reason} for every other column
    data.truth          # (n,) class codes, -1 where unknown; None without `truth`
    data.truth_classes  # the name of each code
    data.notes          # what was detected, skipped or assumed: show these to the user

    write_table("out/rows.csv", table, {"cluster": labels, "probability": probability})

Every fault in the user's file or flags raises `TableError`, a `ValueError` whose message is ready
to print. Messages name flags: ``--columns``, ``--truth``, and one for each field of `ReadOptions`.
`ReadOptions.arcsinh` changes the scale of ``values``, so a model needs the same cofactor to
predict as it had to fit.
"""

from .columns.selection import Selection, select_columns, select_model_columns
from .errors import TableError
from .formats.annotated import write_h5ad
from .options import ReadOptions
from .reading import read_table
from .table import Table, free_names
from .writing import refuse_input, spreadsheet_safe, write_columns, write_rows, write_table

__all__ = [
    "ReadOptions",
    "Selection",
    "Table",
    "TableError",
    "free_names",
    "read_table",
    "refuse_input",
    "select_columns",
    "select_model_columns",
    "spreadsheet_safe",
    "write_columns",
    "write_h5ad",
    "write_rows",
    "write_table",
]
