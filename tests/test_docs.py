"""The docs' examples run, their links lead somewhere, and the public API is in them."""

import re
from pathlib import Path

import pytest

import scheme
import testbed
from tests.tutorial import follow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language):
    text = (ROOT / "docs" / page).read_text()
    blocks = re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)
    assert blocks
    return "\n".join(blocks)


def test_the_tutorial_finds_the_small_loss_of_its_scheme_and_draws_each_figure(
    tmp_path, monkeypatch
):
    """On fewer placements. The install and the lab are in `bash` blocks, which are not run."""
    monkeypatch.chdir(tmp_path)
    follow(examples("tutorial.md", "sh"), {"calculate": 100, "sweep": 10, "run": 2})
    exec(examples("tutorial.md", "python"), {})
    figures = ["cdf", "users/figures/gain", "theory/figures/bit-error-rate"]
    assert all(Path(f"{name}.pdf").read_bytes().startswith(b"%PDF") for name in figures)
    assert Path("both/compare.html").exists()
    theory, dry = (testbed.load_run(n).summary["pairs"][0]["ratio"] for n in ("theory", "dry"))
    assert 0.98 < theory < 1 and dry == pytest.approx(theory, abs=0.02)


@pytest.mark.parametrize("page", ["python.md", "schemes.md"])
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(examples(page, "python"), {})


@pytest.mark.parametrize("package", [scheme, testbed])
def test_every_public_name_exists_and_is_documented(package):
    page = (ROOT / "docs" / "python.md").read_text()
    for name in package.__all__:
        assert getattr(package, name)
        assert re.search(rf"[`.]{name}\b", page), name


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_within_the_project_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"
