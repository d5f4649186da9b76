"""The examples and the documents' snippets, run as a user would run them."""

import re

import pytest

from scalcg_xp import Status
from tests.objectives import ROOT, run_python

DOCUMENTS = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def numbers_from(example, pattern, folder, verdict="Converged"):
    output = run_python(ROOT / "examples" / f"{example}.py", cwd=folder).stdout
    assert verdict in output
    return [float(number) for number in re.findall(pattern, output)]


def test_gpu_workflow(tmp_path):
    before, after = numbers_from("gpu_workflow", r"([\d.]+) (?:before|after)", tmp_path)
    assert after < before / 4


def test_logistic_regression(tmp_path):
    ours, theirs = numbers_from("logistic_regression", r"loss ([\d.]+)", tmp_path)
    assert ours == pytest.approx(theirs, abs=2e-7)


def test_denoising(tmp_path):
    noisy, denoised = numbers_from("denoising", r"PSNR ([\d.]+)", tmp_path)
    assert denoised > noisy + 5
    assert (tmp_path / "denoising.png").exists()


def test_torch_model(tmp_path):
    (error,) = numbers_from("torch_model", r"largest error ([\d.]+)", tmp_path, verdict="loss")
    assert error < 0.02


def test_relaxing_atoms(tmp_path):
    steps, energy, our_steps, our_energy = numbers_from("relaxing_atoms", r" ([\d.]+) ", tmp_path)
    assert our_steps < steps / 3
    assert our_energy == pytest.approx(energy, abs=0.005)


def test_pinn(tmp_path):
    limited, full = numbers_from("pinn", r"loss ([\d.e-]+)", tmp_path, verdict="loss")
    assert full < limited / 30


def test_poisson_preconditioner(tmp_path):
    plain, learned, by_hand = numbers_from("poisson_preconditioner", r"(\d+) evaluations", tmp_path)
    assert max(learned, by_hand) < plain / 5


def test_mesh(tmp_path):
    plain, learned = numbers_from("mesh", r"(\d+) evaluations", tmp_path)
    assert learned < plain / 3


def test_deconvolution(tmp_path):
    free, nonnegative = numbers_from("deconvolution", r"error (\d\.\d+)", tmp_path)
    assert nonnegative < free / 2


def test_resuming():
    assert "same x as in one go: True" in run_python(ROOT / "examples" / "resuming.py").stdout


def snippets(document):
    return re.findall(r"```python\n(.*?)```", document.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("document", list(filter(snippets, DOCUMENTS)), ids=lambda path: path.name)
def test_snippets_run(document, tmp_path):
    code = "".join(snippets(document))
    check = "assert res.success, res\n" if "res = " in code else ""  # the others assert themselves
    assert run_python("-c", code + check, cwd=tmp_path).returncode == 0


@pytest.mark.parametrize("seed", range(6))
def test_the_readmes_comment_gives_the_evaluations_of_its_run(seed):
    (code,) = snippets(ROOT / "README.md")
    promised, metric = re.search(r"# about (\d+) evaluations, with the (\w+) metric", code).groups()
    exec(code.replace("default_rng(0)", f"default_rng({seed})"), names := {})
    assert names["res"].precond == metric
    assert abs(names["res"].nfev - int(promised)) <= 1


def test_no_other_comment_has_a_figure_that_goes_unchecked():
    figure = r"#.*?(\d+ (?:evaluations|iterations|steps|calls|seconds|times))"
    found = [re.findall(figure, code) for document in DOCUMENTS for code in snippets(document)]
    assert sum(map(len, found)) == 1


@pytest.mark.parametrize("document", DOCUMENTS, ids=lambda path: path.name)
def test_links_lead_somewhere(document):
    targets = re.findall(r"\]\((?!http)([^)#]+)", document.read_text(encoding="utf-8"))
    assert [target for target in targets if not (document.parent / target).exists()] == []


def test_every_status_is_documented():
    rows = re.findall(r"^\| (\d+) \| `(\w+)`", (ROOT / "docs" / "status.md").read_text(), re.M)
    assert rows == [(str(status.value), status.name) for status in Status]


def test_sharded_model():
    launch = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 2"
    output = run_python(*launch.split(), "examples/sharded_model.py").stdout
    first, *_, last = map(float, re.findall(r"loss (\S+)", output))
    assert last < first / 30
