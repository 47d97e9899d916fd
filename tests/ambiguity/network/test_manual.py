import re
from pathlib import Path


def test_the_examples_of_the_manual_run(capsys):
    page = (Path(__file__).parents[3] / "docs" / "networks.md").read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    network, baseline = capsys.readouterr().out.splitlines()
    assert network.endswith("True")
    assert re.fullmatch(r"15 Outlier\(observable='phase', satellite=3, band=1, .*slip=2\)", baseline)
