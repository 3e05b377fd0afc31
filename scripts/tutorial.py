"""Make the tutorial's notebook and pictures from its page: python scripts/tutorial.py"""

import ast
import contextlib
import itertools
import json
import re
import tempfile
from pathlib import Path
from unittest import mock

from matplotlib import pyplot

ROOT = Path(__file__).resolve().parents[1]
PAGE, NOTEBOOK = ROOT / "docs/tutorial.md", ROOT / "examples/tutorial.ipynb"


def notebook_of(page):
    """The page as a notebook without outputs. Its cells draw the pictures that the page shows."""
    cells = []
    for number, part in enumerate(re.split(r"```python\n(.*?)```", page, flags=re.DOTALL)):
        cell = {"cell_type": "code", "execution_count": None, "outputs": []}
        if number % 2 == 0:
            cell = {"cell_type": "markdown"}
            part = re.sub(r"\]\((?!http|\.\./)", "](../docs/", re.sub(r"!\[.*\)\n", "", part))
        if source := part.strip().splitlines(keepends=True):
            cells.append(cell | {"id": f"cell-{number}", "metadata": {}, "source": source})
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    return {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}


def execute(notebook, on_figure):
    """Run the code cells in order. Returns their names, and the values that they would display."""
    names, displayed = {}, []

    def show():
        on_figure(pyplot.gcf())
        pyplot.close()

    pyplot.switch_backend("agg")
    with mock.patch.object(pyplot, "show", show):
        for cell in (one for one in notebook["cells"] if one["cell_type"] == "code"):
            tree = ast.parse("".join(cell["source"]))
            last = tree.body.pop().value if isinstance(tree.body[-1], ast.Expr) else None
            exec(compile(tree, cell["id"], "exec"), names)
            displayed.append(
                last and eval(compile(ast.Expression(last), cell["id"], "eval"), names)
            )
    return names, [one for one in displayed if one is not None]


if __name__ == "__main__":
    notebook = notebook_of(PAGE.read_text(encoding="utf-8"))
    NOTEBOOK.write_text(json.dumps(notebook, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
    paths = (ROOT / f"docs/img/tutorial-{number}.png" for number in itertools.count(1))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        _, displayed = execute(notebook, lambda figure: figure.savefig(next(paths), dpi=100))
    print(*displayed, sep="\n")
