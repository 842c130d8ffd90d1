import re
from pathlib import Path

import numpy as np


def test_every_example_on_the_page_gives_a_feasible_design():
    page = (Path(__file__).parents[2] / "docs" / "guide" / "limits.md").read_text(encoding="utf-8")
    start, *examples = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    names = {}
    exec(start, names)
    solve = names["solve"]
    names["solve"] = lambda problem: solve(problem, backend="torch")  # which compiles nothing
    assert len(examples) == page.count("\n## ")
    for example in examples:
        exec(example, names)
        assert names.pop("design").score > 1, example
    assert np.isfinite(names["found"].angle_std_deg).all()
