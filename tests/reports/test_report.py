import base64
import re
from xml.etree import ElementTree

import qpinn


def test_the_report_stands_alone_and_shows_todays_answer(predictable, tmp_path):
    page = qpinn.report(predictable, tmp_path / "report.html").read_text()
    assert re.findall(r'(?:src|href)="(?!data:)', page) == []
    assert page.count("<img") == 4
    for expected in ("Converged.", "55.58%", "1.44568", "0.27*(0.3 - sharpe)"):
        assert expected in page


def test_names_stay_text(tmp_path):
    name = "_<script>$\\bad{$\u65e5\u672c"
    problem = qpinn.Portfolio(
        horizon=1, investor={"risk_aversion": 2}, market={"rate": 0}, assets={name: {"drift": 0.05, "volatility": 0.2}}
    )
    page = qpinn.report(qpinn.solve(problem), tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    policy = ElementTree.fromstring(base64.b64decode(re.search(r'base64,([^"]*)', page)[1]))
    assert name in policy.itertext()
