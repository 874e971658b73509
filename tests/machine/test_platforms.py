"""A machine that cannot run the wheel is told so, by subdiffx, scripts/setup and the Dockerfile."""

import os
import platform
import re
import shutil
import sys
import tomllib

import pytest

import app
from app.machine import environment
from tests.support import ROOT, SMALL, finish, launch, solve


@pytest.mark.parametrize(
    ("system", "processor", "libc", "message"),
    [
        ("Linux", "x86_64", ("glibc", "2.28"), "glibc 2.34 or later.*has glibc 2.28.*conda"),
        ("Linux", "x86_64", ("glibc", "2.4"), "has glibc 2.4.*conda"),
        ("Linux", "x86_64", ("", ""), "another C library.*conda"),
        ("Linux", "aarch64", ("glibc", "2.41"), "is Linux on aarch64.*conda"),
        ("Darwin", "arm64", ("", ""), "is Darwin on arm64.*conda"),
        ("Linux", "x86_64", ("glibc", "2.34"), "pip install dolfinx-solver-real"),
    ],
)
def test_the_advice_suits_the_machine(system, processor, libc, message, monkeypatch):
    environment.load_solver()
    for name, value in {"system": system, "machine": processor, "libc_ver": libc}.items():
        monkeypatch.setattr(platform, name, lambda value=value: value)
    environment.load_solver()  # a DOLFINx that loads, such as conda's, is welcome anywhere
    monkeypatch.setitem(sys.modules, "dolfinx", None)
    with pytest.raises(app.RunError, match=message):
        environment.load_solver()


def test_an_old_petsc4py_is_refused(monkeypatch):
    environment.load_solver()
    monkeypatch.setattr("petsc4py.__version__", "3.24.0")
    environment.load_solver()
    monkeypatch.setattr("petsc4py.__version__", "3.23.7")
    with pytest.raises(app.RunError, match="petsc4py 3.23.7; subdiffx needs 3.24.*conda"):
        environment.load_solver()


def test_the_conda_environment_has_every_dependency():
    """`pip install --no-deps` adds none, so a missing one would show only when it is imported."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needed = {re.match(r"[\w-]+", requirement)[0] for requirement in project["dependencies"]}
    listed = re.findall(r"^ +- ([\w-]+)", (ROOT / "environment.yml").read_text(), re.MULTILINE)
    in_conda = {"dolfinx-solver-real": "fenics-dolfinx", "matplotlib": "matplotlib-base"}
    assert {in_conda.get(name, name) for name in needed} <= set(listed)


def stand_ins(folder, **commands):
    """A PATH on which each of the commands is the given line of shell."""
    (programs := folder / "bin").mkdir()
    for name, line in commands.items():
        (programs / name).write_text(f"#!/bin/sh\n{line}\n")
        (programs / name).chmod(0o755)
    return {"PATH": f"{programs}{os.pathsep}{os.environ['PATH']}"}


@pytest.mark.parametrize(
    ("uname", "getconf", "message"),
    [
        ("Linux x86_64", "echo glibc 2.31", "glibc 2.34 or later.*has glibc 2.31.*conda env"),
        ("Linux x86_64", "exit 1", "another C library.*conda env"),
        ("Darwin arm64", "exit 1", "is Darwin arm64.*conda env"),
        ("Linux x86_64", "echo glibc 2.34", "Setting up"),
        ("Linux x86_64", "echo glibc 2.42.9000", "Setting up"),
    ],
)
def test_setup_checks_the_machine_before_it_installs(uname, getconf, message, tmp_path):
    (tmp_path / "scripts").mkdir()
    for name in ("scripts/setup", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path / name)
    # This Python passes for a suitable one, and then declines to make an environment.
    env = stand_ins(tmp_path, uname=f"echo {uname}", getconf=getconf, python='[ "$1" != -m ]')
    setup = launch([tmp_path / "scripts/setup"], tmp_path, env=env | {"PYTHON": "python"})
    assert re.search(message, finish(setup, 1).stderr, re.DOTALL)
    assert not (tmp_path / ".venv").exists()


@pytest.mark.parametrize("has_dolfinx", [True, False])
def test_the_images_last_step_passes_only_with_dolfinx(has_dolfinx, tmp_path):
    text = (ROOT / "docker/Dockerfile").read_text().replace("\\\n", "")
    step = re.findall(r"^RUN (.*)", text, re.MULTILINE)[-1]
    (scratch := tmp_path / "tmp").mkdir()
    env = {"TMPDIR": str(scratch), "UCX_TLS": re.search(r"UCX_TLS=(\S+)", text)[1]}
    if not has_dolfinx:
        (tmp_path / "dolfinx.py").write_text("raise ImportError('not installed')")
        env["PYTHONPATH"] = f"{tmp_path}{os.pathsep}{ROOT}"
    result = finish(launch(["sh", "-c", step], tmp_path, env=env), 0 if has_dolfinx else 1)
    if has_dolfinx:
        assert "Finished" in result.stdout and not list(scratch.iterdir())
    else:
        assert "DOLFINx with PETSc cannot be loaded" in result.stderr


def test_the_workflows_transports_carry_a_parallel_run(tmp_path):
    transports = re.search(r"UCX_TLS: (\S+)", (ROOT / ".github/workflows/ci.yml").read_text())[1]
    assert not solve(*SMALL, cwd=tmp_path, ranks=2, env={"UCX_TLS": transports}).stderr
