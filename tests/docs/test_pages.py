"""Every sample of the README and the manual runs, and the reference names all that is public."""

import re
import runpy
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import jaxleak

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RUN, SHOWN = ("python", "sh"), ("console", "text", "{eval-rst}", "{toctree}")
FENCE = re.compile(r"^ *(`{3,}|~{3,})(.*)\n((?s:.*?))^ *\1 *$", re.MULTILINE)


def blocks(page):
    """The language, the line of the opening fence, and the text of each fenced block."""
    text = page.read_text(encoding="utf-8")
    return [
        (match[2].strip(), text.count("\n", 0, match.start()) + 1, textwrap.dedent(match[3]))
        for match in FENCE.finditer(text)
    ]


def script(page):
    """A program that runs the samples of `page` in order. Errors name the page's own lines."""
    lines = ["import subprocess", "names = {'__name__': '__main__'}"]
    for language, line, code in blocks(page):
        code = "\n" * line + code
        if language == "python":
            lines.append(f"exec(compile({code!r}, {str(page)!r}, 'exec'), names)")
        elif language == "sh":
            command = ["bash", "-euxo", "pipefail", "-c", code, page.name]
            lines.append(f"subprocess.run({command!r}, check=True)")
    return "\n".join(lines)


def run(page, folder, environment=None):
    return subprocess.run(
        [sys.executable, "-c", script(page)],
        cwd=folder,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        timeout=1800,
    )


def name(page):
    return page.name


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(block[0] in RUN for block in blocks(page))], ids=name
)
def test_the_samples_run(page, sample_folder, user_environment):
    done = run(page, sample_folder, user_environment)
    print(done.stdout)
    assert done.returncode == 0


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_a_block_is_either_run_or_marked_as_only_shown(page):
    for language, line, code in blocks(page):
        assert language in RUN + SHOWN, f"line {line}: use one of {RUN + SHOWN}"
        installs = language == "sh" and re.search(r"\b(pip|pytest)\b", code)
        assert not installs, f"line {line}: mark commands that install or test as console"


@pytest.mark.parametrize(
    ("language", "last", "passes"),
    [
        ("python", "assert x == 2 and open('made').read() == 'yes\\n'", True),
        ("python", "assert x == 3", False),
        ("sh", "false | cat\n  true", False),
    ],
)
def test_samples_share_their_names_and_folder_and_any_failure_counts(
    tmp_path, language, last, passes
):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nx = 2\n```\n```text\nno code\n```\n```sh\necho yes > made\n```\n"
        f"- In a list:\n  ```{language}\n  {last}\n  ```\n"
    )
    assert (run(page, tmp_path).returncode == 0) == passes


def test_the_api_reference_holds_each_public_name_once():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    documented = re.findall(r"^\.\. auto(?:function|class|exception):: (\w+)", text, re.MULTILINE)
    assert sorted(documented) == sorted(jaxleak.__all__)


@pytest.mark.parametrize("page", ["api.md", "options.md"])
def test_the_tables_of_the_reference_are_current(page):
    written = runpy.run_path(str(ROOT / "docs/reference.py"))["PAGES"][page]()
    assert written == (ROOT / "docs" / page).read_text(encoding="utf-8"), "run docs/reference.py"
