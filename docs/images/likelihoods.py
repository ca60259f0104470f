"""Draw the figure of the pulsar notebook: python docs/images/likelihoods.py"""

import json
from pathlib import Path

notebook = Path(__file__).parents[2] / "notebooks/pulsar.ipynb"
names = {}
for cell in json.loads(notebook.read_text(encoding="utf-8"))["cells"]:
    if cell["cell_type"] == "code":
        exec("".join(cell["source"]), names)
names["figure"].savefig(Path(__file__).with_name("likelihoods.png"), dpi=70)
