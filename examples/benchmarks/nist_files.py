"""Read the nonlinear regression files of NIST's Statistical Reference Datasets."""

import ast
import re
from typing import NamedTuple

import numpy as np

FUNCTIONS = {"exp": np.exp, "sin": np.sin, "cos": np.cos, "arctan": np.arctan}
ARITHMETIC = (ast.BinOp, ast.UnaryOp, ast.Call, ast.Name, ast.Constant)


class Dataset(NamedTuple):
    name: str
    formula: str
    X: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    stderr: np.ndarray

    def function(self):
        """Compile the file's formula, having checked that it is only arithmetic."""
        tree = ast.parse(self.formula, mode="eval").body
        for node in ast.walk(tree):
            if isinstance(node, ast.expr) and not isinstance(node, ARITHMETIC):
                raise ValueError(f"{self.name} has an unexpected formula.")
        names = ", ".join(f"b{j + 1}" for j in range(len(self.certified)))
        body = re.sub(r"\bx(\d)", lambda m: f"x[:, {int(m[1]) - 1}]", self.formula)
        scope = {"__builtins__": {}, "pi": np.pi, **FUNCTIONS}
        return eval(f"lambda x, {names}: {body}", scope)


def read(path):
    text = path.read_text()
    left, formula = re.search(
        r"^ +(y|log\[y\]) += (.*?)\+ +e\s*$", text, re.S | re.M
    ).groups()
    formula = " ".join(formula.replace("[", "(").replace("]", ")").split())
    table = np.loadtxt(re.findall(r"^ +b\d+ =(.*)$", text, re.M), ndmin=2).T
    data = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:])
    y = data[:, 0] if left == "y" else np.log(data[:, 0])
    return Dataset(path.stem, formula, data[:, 1:], y, table[:2], table[2], table[3])
