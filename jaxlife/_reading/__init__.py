"""Read a sample from a file, as people really save them.

One rule holds throughout: every column and line is used, is plainly harmless, or is named to the
user. `source`, `workbook`, `frames`, `delimited` and `pasted` make a `Table`; `lines` takes out the
rows that are not units; `roles` says what each column is; `leftovers` judges the other columns;
and `layouts` turns the chosen ones into bounds. Each step writes in one `Account`.
"""
