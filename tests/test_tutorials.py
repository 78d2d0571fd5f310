"""The tutorials run as they are written, and give the numbers that they quote.

A page's Python blocks make one script, and its text blocks are what that script must print.
"""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import ROOT, python

import hybridfe as hf
from hybridfe.mesh.compat import VERSION

DOCS = ROOT / "docs"
PAGES = {path.stem: path for path in (DOCS / "tutorials").glob("*.md")}
PAGES["stress"] = DOCS / "tutorial.md"
# The last digits of these solids depend on their meshes, so only their claims are checked.
SOLIDS = {"stress", "bracket"}
NUMBER = re.compile(r"\d+\.(\d+)")
# Phrases of a page's prose, each with a condition on the script's variables that makes it true.
CLAIMS = {
    "bracket": {
        "120 MPa": "abs(peak.value - 120.12) < peak.error < 1.2",
        "0.405 mm": "abs(solution.goals['sag'].value - 0.4046) < 1e-3",
        "90 MPa": "force * 75 / (50 * 10**2 / 6) == 90",
        "factor of 1.3": "round(peak.value / 92, 1) == 1.3",
    },
    "design": {
        "gives 73.9 mm": "abs((1.419**2 * 200 * 5e-5 / 50) ** (1 / 3) - 0.05 * best.x[0]) < 1e-4",
        "below 1e-4": "model.errors['flow'] < 1e-4",
    },
    "flow": {"500 times": "round(drag / lift, -2) == 500"},
    "wave": {"0.34 m": "round(2 * np.pi / k, 2) == 0.34"},
    "heat": {"ten digits": "abs(solution.reaction(flue) / exact - 1) < 1e-10"},
    "network": {
        "21 unknowns": "galerkin.fe_unknowns == 21",
        "11% too low": "round(100 * (1 - galerkin.integrate() / exact)) == 11",
        "from 33%": "round(galerkin.estimate, 2) == 0.33 and solution.estimate < 1e-4",
        "some twenty steps": "10 <= len(solution.history) < 40",
    },
    "mpi": {"two ranks": "comm.size == 2", "the 2400 W": "q * side**3 == 2400"},
    "stress": {
        "about 264 MPa": "abs(hoop - 264e6) < 1.5e6",
        "3.2 times": "round(hoop / 83.3e6, 1) == 3.2",
        "83.3 MPa": "round((2 * pull + pressure) / 1e6, 1) == 83.3",
    },
}
# One process runs several scripts, since each start costs seconds.
RUNNER = """
import runpy, sys, warnings, hybridfe
from mpi4py import MPI
warnings.simplefilter("error", hybridfe.ConvergenceWarning)
names, sys.argv[1:] = sys.argv[1:], []
if "stress" in names:  # test_demos.py draws these slow pictures, in demos/cross_bore.py.
    hybridfe.Solution.plot = hybridfe.Domain.plot = lambda *arguments, **options: None
for name in names:
    runpy.run_path(f"{name}.py")
    if MPI.COMM_WORLD.rank == 0:
        print("END OF TUTORIAL")
"""


def blocks(name, language):
    """Return all code blocks of one language on a page, joined."""
    return "".join(re.findall(rf"```{language}\n(.*?)```", PAGES[name].read_text(), re.DOTALL))


def script(name):
    """Return a page's script, with an assertion for each of its claims."""
    code = blocks(name, "python")
    if VERSION < (0, 10):  # as the porting tutorial tells its readers
        code = re.sub(r', petsc_options_prefix="\w+"', "", code)
    claims = CLAIMS.get(name, {}).items()
    return code + "".join(f"assert {condition}, {phrase!r}\n" for phrase, condition in claims)


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorials")
    (folder / "meshes").symlink_to(ROOT / "meshes")
    for name in PAGES:
        (folder / f"{name}.py").write_text(script(name))
    return folder


@pytest.fixture(scope="module")
def outputs(workspace):
    def run(names, ranks=1):
        text = python("-c", RUNNER, *names, ranks=ranks, cwd=workspace, OMP_NUM_THREADS="1")
        return dict(zip(names, text.split("END OF TUTORIAL"), strict=False))

    with ThreadPoolExecutor() as pool:  # to keep two cores busy
        plane, solid = pool.map(run, [sorted(set(PAGES) - SOLIDS - {"mpi"}), sorted(SOLIDS)])
    return plane | solid | run(["mpi"], ranks=2)


@pytest.mark.parametrize("name", sorted(set(PAGES) - SOLIDS))
def test_a_tutorial_prints_what_it_quotes(outputs, name):
    printed, quoted = outputs[name], blocks(name, "text")
    assert NUMBER.search(quoted)
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", quoted).split()
    for ours, theirs in zip(NUMBER.finditer(printed), NUMBER.finditer(quoted), strict=True):
        last_digit = 10.0 ** -len(theirs[1])
        assert float(ours[0]) == pytest.approx(float(theirs[0]), abs=1.5 * last_digit)


@pytest.mark.parametrize("name", CLAIMS)
def test_the_claims_that_a_script_asserted_are_on_its_page(outputs, name):
    assert name in outputs
    assert not [phrase for phrase in CLAIMS[name] if phrase not in PAGES[name].read_text()]


@pytest.mark.parametrize("name", sorted(set(PAGES) - SOLIDS))
def test_a_tutorial_draws_the_picture_that_it_shows(workspace, outputs, name):
    (picture,) = re.findall(r'<img src="\.\./images/(.*?)"', PAGES[name].read_text())
    assert (workspace / picture).stat().st_size > 10_000
    assert (DOCS / "images" / picture).stat().st_size < 100_000


def test_every_picture_of_the_manual_exists():
    """MkDocs checks Markdown's links, but not the paths in HTML tags."""
    for page in [ROOT / "README.md", *DOCS.rglob("*.md")]:
        for path in re.findall(r'<img src="(.*?)"', page.read_text()):
            assert (page.parent / path).is_file(), f"{page.name} shows {path}"


def test_the_api_page_lists_every_public_name():
    listed = re.findall(r"^::: hybridfe\.(\w+)$", (DOCS / "api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(hf.__all__)
