"""Draw the last figure of the custom-likelihood notebook: python docs/images/binned.py"""

import json
from pathlib import Path

notebook = Path(__file__).parents[2] / "notebooks/custom_likelihood.ipynb"
names = {}
for cell in json.loads(notebook.read_text(encoding="utf-8"))["cells"]:
    if cell["cell_type"] == "code":
        exec("".join(cell["source"]), names)
names["figure"].savefig(Path(__file__).with_name("binned.png"), dpi=70, bbox_inches="tight")
