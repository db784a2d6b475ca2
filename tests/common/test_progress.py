import re
import time

from airfusion_perception.common import progress


def test_the_lines_of_a_log_count_each_item_once(monkeypatch, capsys):
    monkeypatch.setattr(progress, "FIRST_LINE_S", 0.001)
    monkeypatch.setattr(progress, "LINE_EVERY_S", 0.02)
    for _ in progress.progress(range(50), "Working", 50, "item"):
        time.sleep(0.002)
    counts = [int(n) for n in re.findall(r"Working: (\d+) of", capsys.readouterr().err)]
    assert len(counts) > 1 and counts == sorted(set(counts)) and counts[-1] <= 50
