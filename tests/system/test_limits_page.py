import re
from pathlib import Path

import pytest


def test_every_example_on_the_page_gives_a_feasible_design():
    page = (Path(__file__).parents[2] / "docs" / "guide" / "limits.md").read_text(encoding="utf-8")
    start, *examples = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    names = {}
    exec(start, names)
    solve, designs = names["solve"], []

    def recording_solve(problem):
        designs.append(solve(problem, backend="torch"))  # which compiles nothing
        return designs[-1]

    names["solve"] = recording_solve
    assert len(examples) == page.count("\n## ")
    for example in examples:
        designs.clear()
        exec(example, names)
        assert min(design.score.min() for design in designs) > 1, example
    assert names["found"].angle_std_deg == pytest.approx(0.1, rel=0.05)  # the page's accuracy limit binds
