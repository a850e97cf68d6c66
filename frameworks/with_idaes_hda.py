"""The HDA flowsheet with distillation, run in place from the notebook in the package idaes-examples."""

import json
from importlib.resources import files

import pyomo.environ as pyo

notebook = files("idaes_examples") / "notebooks/docs/flowsheets/hda_flowsheet_with_distillation_doc.ipynb"
names = {}
for cell in json.loads(notebook.read_text(encoding="utf-8"))["cells"]:
    if cell["cell_type"] == "code":
        exec("".join(cell["source"]), names)
sheet = names["m"].fs
print(pyo.value(sheet.operating_cost + sheet.capital_cost))
