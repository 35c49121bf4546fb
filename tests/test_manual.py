"""The tutorial and the recipes print what they show, and the site works offline."""

import re
import shlex
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import csi_gpu
from csi_gpu.cli import options
from csi_gpu.cli.main import main
from tests.support import require

pytestmark = pytest.mark.slow
DOCS = Path(__file__).parents[1] / "docs"


def test_the_tutorial_and_the_recipes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = "".join((DOCS / f"{page}.md").read_text("utf-8") for page in ("tutorial", "recipes"))
    names = {}

    def follow():
        for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
            printed = capsys.readouterr().out
            if language == "python":
                exec(block, names)
            elif language == "sh":
                assert main(shlex.split(block)[1:]) == 0
            else:
                assert printed == block

    follow()
    assert "may be swapped" in csi_gpu.load_result("swapped").warnings[0]
    for name in ("maps/overview.png", "maps/regions.png", "results/regions.csv"):
        assert (tmp_path / name).stat().st_size


def test_the_site(tmp_path, opened):
    require(find_spec("sphinx_argparse_cli"), "the extra `docs` is not installed")
    subprocess.run([sys.executable, "-m", "sphinx", "-q", "-W", DOCS, tmp_path], check=True)
    page = opened(tmp_path / "reference" / "python.html")
    described = set(page.eval_on_selector_all("dt[id]", "all => all.map(x => x.id)"))
    for module in (csi_gpu, csi_gpu.analysis, csi_gpu.phantoms):
        names = set(module.__all__) - {"analysis", "phantoms"}
        assert {f"{module.__name__}.{name}" for name in names} <= described
    text = opened(tmp_path / "reference" / "command.html").inner_text("article")
    assert [option.flag for option in options.ALL if option.flag not in text] == []
    assert opened(tmp_path / "background.html").locator("math[display=block] msup").count() == 1

    page.locator(".sidebar-search").fill("graph cuts")
    page.keyboard.press("Enter")
    page.locator("#search-results").get_by_text("The method among others").first.wait_for()

    page.set_viewport_size({"width": 375, "height": 700})
    for path in tmp_path.glob("**/*.html"):
        assert opened(path).evaluate("document.documentElement.scrollWidth") <= 375, path.name
