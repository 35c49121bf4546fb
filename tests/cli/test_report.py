"""The cohort's page, in a real browser."""

import numpy as np
import pytest

from csi_gpu.cli import report, summary
from csi_gpu.cli.main import main
from tests.files import writers
from tests.files.writers import ECHOES

pytestmark = pytest.mark.slow
MARKUP = "<img src=x onerror=document.title=1> #50% & 肝"


def column(page, number):
    return page.locator(f"tbody tr > :nth-child({number})").all_text_contents()


def test_a_cohort_at_a_glance(tmp_path, opened):
    pytest.importorskip("distributed")
    writers.dicom(tmp_path / "sound")
    writers.npz(tmp_path / f"{MARKUP}.npz", np.ascontiguousarray(ECHOES[[1, 0, 2, 3, 4, 5]]))
    (tmp_path / "<b>.mat").write_bytes(b"junk")
    inputs, out = list(map(str, tmp_path.iterdir())), tmp_path / "out"
    assert main(["batch", *inputs, "-o", str(out), "--workers", "1", "-q"]) == 1
    assert writers.PATIENT not in (out / "report.html").read_text("utf-8")
    page = opened(out.rename(tmp_path / "moved") / "report.html")
    assert column(page, 3) == ["failed", "does not fit", "done"]
    assert column(page, 2)[1:] == [MARKUP.replace("<", "_").replace(">", "_"), "sound"]
    assert "<b>.mat" in column(page, 11)[0]
    assert (page.title(), page.locator("b").count()) == ("csi_gpu report", 0)
    page.wait_for_load_state("networkidle")
    assert page.evaluate("[...document.images].map(x => x.naturalWidth)") == [192, 192]
    page.locator("img").first.click()
    page.wait_for_url("**/overview.png")
    assert page.evaluate("document.images[0].naturalWidth") > 1000


def test_a_thousand_scans_sort_by_any_column(tmp_path, opened):
    random, table = np.random.default_rng(0), summary.Table(delimiter=";")
    shares, rates = random.permutation(1000) / 1000, 5 + 0.9 * random.permutation(1000)
    table.update(
        [
            {"name": f"s{i}", "status": "done", "input": str(i), "doubtful_share": float(share)}
            | {"median_r2star": float(rate) if i else None, "message": MARKUP * (i == 7)}
            for i, (share, rate) in enumerate(zip(shares, rates, strict=True))
        ]
    )
    (tmp_path / "report.html").write_bytes(report.page(table.records(), tmp_path))
    page = opened(tmp_path / "report.html")
    assert column(page, 2) == ["s7", *(f"s{i}" for i in np.argsort(-shares) if i != 7)]
    assert column(page, 11)[0] == MARKUP
    for way in (1, -1):
        page.get_by_text("Median R2*").click()
        assert column(page, 2) == [*(f"s{i}" for i in np.argsort(way * rates) if i), "s0"]
    page.locator("thead").get_by_text("Scan").click()
    assert column(page, 2) == [f"s{i}" for i in range(1000)]


def test_someone_elses_page_stays(tmp_path, capsys):
    pytest.importorskip("distributed")
    (out := tmp_path / "out").mkdir()
    (out / "report.html").write_text("mine")
    scan = str(writers.npz(tmp_path / "a.npz"))
    assert main(["batch", scan, "-o", str(out), "--workers", "1", "--no-picture"]) == 0
    assert (out / "report.html").read_text() == "mine"
    assert "is not a batch's" in capsys.readouterr().err
