"""The command line and its pictures."""

import contextlib
import csv
import json
import os
import signal
import subprocess
import sys
from importlib.metadata import version

import jax
import numpy as np
import program_files
import pytest
from matplotlib.figure import Figure
from network_samples import FLOW, TNTP, edited, write

import jaxblock as jb
from jaxblock import cli, plot
from jaxblock.cli import cache, files, forms, programs, report
from jaxblock.cli.programs import Programs
from jaxblock.models import random_grid, random_qp
from jaxblock.solution import Residuals


@pytest.fixture
def command(capsys):
    """Run the command line in this process, and give its exit status, output and errors."""

    def run(*words):
        try:
            status = cli.main([*map(str, words), "--no-cache"])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    enabled = jax.config.jax_enable_compilation_cache
    yield run
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", enabled)


def test_solve_prints_json_and_writes_the_flows(command, tmp_path):
    out = tmp_path / "flows.csv"
    status, text, _ = command("solve", write(tmp_path, FLOW), "--json", "--output", out)
    outcome = json.loads(text)
    assert (status, outcome["status"]) == (0, "solved")
    assert outcome["objective"] == pytest.approx(25, rel=1e-4)
    assert outcome["iterations"] > 0 and set(outcome["residuals"]) == set(Residuals._fields)
    assert set(outcome["seconds"]) == {"read", "compile", "solve"}
    expected = [[1, 2, 4, 6], [2, 3, 5, 1], [1, 3, 2, 7]]
    np.testing.assert_allclose(np.loadtxt(out, delimiter=",", skiprows=1), expected, rtol=1e-3)


def test_generated_paths_give_the_same_reports_and_files(command, tmp_path):
    out, picture = tmp_path / "flows.csv", tmp_path / "flows.svg"
    words = "--form", "paths", "--json", "--output", out, "--plot", picture
    status, text, _ = command("solve", write(tmp_path, FLOW), *words)
    outcome = json.loads(text)
    assert (status, outcome["paths"]) == (0, 3) and "Link loads" in picture.read_text("utf-8")
    assert outcome["objective"] == pytest.approx(25, rel=1e-4)
    expected = [[1, 2, 4, 6], [2, 3, 5, 1], [1, 3, 2, 7]]
    np.testing.assert_allclose(np.loadtxt(out, delimiter=",", skiprows=1), expected, rtol=1e-3)

    path = write(tmp_path, edited(FLOW, "1 3 6", "1 3 15"))
    status, text, _ = command("solve", path, "--form", "paths")
    assert status == 1 and "1 -> 2 (4)" in text and "from 1 to 3 (15)" in text


def test_paths_are_chosen_where_they_work_and_are_quicker(tmp_path):
    def choice(model, form="auto", method="auto"):
        return forms.takes_paths(model, form, method)

    linear, quadratic = (random_grid(objective=name) for name in ("linear", "quadratic"))
    negative = jb.models.multicommodity_flow(linear.network, 1, cost=-1)
    assert choice(linear) and choice(jb.models.random_city(10, 20, 50))
    assert choice(random_grid(), "paths") and choice(random_grid(30, 500))
    assert not any(
        map(choice, [quadratic, negative, random_grid(), jb.read(write(tmp_path, FLOW))])
    )
    assert not choice(linear, "links") and not choice(linear, method="alm")
    with pytest.raises(ValueError, match="needs a flow or TNTP file"):
        choice(jb.models.random_table(2, 2, 2), "paths")


def test_text_gives_seven_digits(command, tmp_path):
    path = write(tmp_path, edited(FLOW, "1.5", "1.23456789"))
    status, text, _ = command("solve", path, "--tol", "1e-10")
    assert status == 0 and "objective   23.93827\n" in text


def test_a_limit_exits_with_1_and_gives_advice(command, tmp_path):
    status, text, _ = command("solve", write(tmp_path, FLOW), "--max-iter", 1, "--json")
    outcome = json.loads(text)
    assert (status, outcome["status"]) == (1, "iteration_limit") and outcome["message"]


def test_an_infeasible_network_is_explained_and_has_no_output(command, tmp_path):
    path, out = write(tmp_path, edited(FLOW, "1 3 6", "1 3 15")), tmp_path / "flows.csv"
    status, text, errors = command("solve", path, "--json", "--output", out)
    outcome = json.loads(text)
    assert (status, outcome["status"], outcome["objective"]) == (1, "primal_infeasible", None)
    assert "1 -> 2 (4)" in outcome["message"] and "from 1 to 3 (15)" in outcome["message"]
    assert not out.exists() and "not written" in errors


def test_a_pair_without_a_path_is_named_at_once(command, tmp_path):
    path = write(tmp_path, edited(FLOW, "1 2 1.5 4\n2 3 1 -1", "1 2 1.5 4\n2 3 1 0"))
    status, text, _ = command("solve", path, "--json")
    outcome = json.loads(text)
    assert (status, outcome["status"]) == (1, "primal_infeasible") and outcome["iterations"] < 50
    assert outcome["message"] == "no path for the demand from 2 to 3 (1)"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--objective", "bpr"], "one of linear, quadratic, kleinrock"),
        (["--toll-factor", "1"], "toll_factor does not apply"),
        (["--distance-factor", "1"], "distance_factor does not apply"),
        (["--relax"], "relax does not apply"),
        (["--scenarios", "5"], "scenarios does not apply"),
        (["--seed", "0"], "seed does not apply"),
        (["--inherit", "core"], "inherit does not apply"),
        (["--companion", "trips=net"], "companions does not apply"),
        (["--companion", "net"], "must be ROLE=FILE"),
        (["--tol", "nan"], "must be a positive number"),
        (["--max-iter", "1.5"], "must be a whole number"),
        (["--method", "simplex"], "sgs-admm"),
        (["--form", "paths", "--method", "alm"], "takes no --method"),
        (["--output", "absent/flows.csv"], "cannot write absent/flows.csv"),
        (["--output", "."], "it is a folder"),
        (["--output", "net"], "it is the input file"),
        (["--plot", "picture.doc"], "must end in .png"),
        (["--plot", "a.png", "--output", "a.png"], "the same file"),
    ],
)
def test_bad_options_exit_with_2_before_solving(command, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delattr(cli, "run")
    status, text, errors = command("solve", write(tmp_path, FLOW), *words)
    assert (status, text) == (2, "") and message in errors


@pytest.mark.parametrize(
    ("source", "option", "target", "file"),
    [
        ("news.sto", "--output", "news.cor", "news.cor"),
        ("news.cor", "--output", "link.csv", "news.tim"),
        ("small.mps", "--plot", "link.png", "small.dec"),
    ],
)
def test_no_file_of_the_input_is_overwritten(
    command, tmp_path, monkeypatch, source, option, target, file
):
    monkeypatch.delattr(cli, "run")
    path = program_files.write(tmp_path, source)
    if target != file:
        os.link(tmp_path / file, tmp_path / target)
    status, _, errors = command("solve", path, option, tmp_path / target)
    assert status == 2 and f"it is the input file {file}" in errors
    assert (tmp_path / target).read_text() == program_files.FILES[file]


def test_a_bad_file_gets_its_name_line_and_cause(command, tmp_path):
    path = write(tmp_path, edited(FLOW, "1.5", "x"))
    message = f"jaxblock: error: {path}, line 4: cost must be a number, not 'x'\n"
    assert command("solve", path) == (2, "", message)


def test_solver_options_and_warnings_get_through(command, tmp_path, monkeypatch):
    seen = {}

    def interrupted(problem, **options):
        seen.update(options, dtype=problem.blocks[1].b.dtype)
        raise KeyboardInterrupt

    monkeypatch.setattr(cli, "run", interrupted)
    path = write(tmp_path, edited(TNTP, "\t2.5", "\tinf"))
    method = list(cli.METHODS)[-1]
    status, _, errors = command("solve", path, "--method", method, "--time-limit", 2, "--float32")
    assert (seen["method"], seen["time_limit"]) == (cli.METHODS[method], 2)
    assert (status, seen["dtype"]) == (130, np.float32)
    warning, last = errors.splitlines()
    assert warning.startswith(f"jaxblock: warning: {path}") and last == "jaxblock: interrupted"


def test_version_and_the_demos_objective(command, monkeypatch):
    assert command("--version")[:2] == (0, f"jaxblock {version('jaxblock')}\n")

    def refuse(problem, **_):
        raise ValueError(f"curvature {problem.blocks[1].Q}")

    monkeypatch.setattr(cli, "run", refuse)
    assert "curvature 0.1" in command("demo", "--objective", "quadratic")[2]


def test_a_missing_extra_says_how_to_install_it(command, tmp_path, monkeypatch):
    monkeypatch.setattr(plot, "find_spec", lambda name: None)
    status, _, errors = command("demo", "--plot", tmp_path / "demo.png")
    assert status == 2 and "pip install 'jaxblock[plot]'" in errors


def test_csv_keeps_formulas_as_text(tmp_path):
    files.write_csv(tmp_path / "x.csv", (["@name", "x"], [["=1+1", -2.5], ["007", 1e-20]]))
    with open(tmp_path / "x.csv") as file:
        rows = list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC))
    assert rows == [["'@name", "x"], ["'=1+1", -2.5], ["007", 1e-20]]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def rows():
        yield [1.0]
        raise OSError(28, "No space left on device")

    path = write(tmp_path, {"x.csv": "old"})
    with pytest.raises(ValueError, match="No space"):
        files.write_csv(path, (["x"], rows()))
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such signals")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_during_a_write_leaves_only_the_old_file(tmp_path, name):
    path = write(tmp_path, {"x.csv": "old"})
    script = f"""
import pathlib, signal, sys
from jaxblock.cli import files
signal.signal(signal.{name}, signal.SIG_DFL)
with files.replacing(pathlib.Path(sys.argv[1])) as draft:
    draft.write_text("half")
    signal.raise_signal(signal.{name})
"""
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == -getattr(signal, name)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_an_unusable_cache_folder_is_not_fatal(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(write(tmp_path, {"file": "x"})))
    assert cache.folder_for_programs() is None


@pytest.fixture
def cache_home(tmp_path, monkeypatch):
    names = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
    before = {name: jax.config.values[name] for name in names}
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    jax.config.update(names[0], None)
    yield tmp_path
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.mark.skipif(sys.platform == "win32", reason="permissions are not mode bits")
@pytest.mark.parametrize("exposure", ["everyone", "group", "owner", "parent", "given"])
def test_a_cache_that_others_can_write_to_is_not_used(cache_home, monkeypatch, exposure):
    folder = cache.folder_for_programs()
    assert folder == cache_home / "jaxblock"
    if exposure == "given":
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if exposure == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    else:
        (cache_home if exposure == "parent" else folder).chmod(
            0o770 if exposure == "group" else 0o707
        )
    with pytest.warns(UserWarning, match="other users can write"):
        assert cache.folder_for_programs() is None
    assert jax.config.jax_compilation_cache_dir is None


def test_a_damaged_cache_entry_is_replaced(tmp_path):
    built = []

    def sine():
        def build():
            built.append(1)
            return jax.jit(jax.numpy.sin).lower(1.0).compile()

        return Programs(tmp_path).program("sine", (), (1.0,), build)(1.0)

    assert sine() == sine() == pytest.approx(0.8414709848) and len(built) == 1
    (entry,) = tmp_path.iterdir()
    for damaged in (b"", entry.read_bytes()[:-9], entry.read_bytes()[:-1] + b"?"):
        entry.write_bytes(damaged)
        assert sine() == sine() == pytest.approx(0.8414709848)
    assert len(built) == 4


def test_a_cached_program_runs_where_there_are_two_devices(tmp_path):
    script = """
import pathlib, sys, jax
from jaxblock.cli.programs import Programs
for build in jax.jit(jax.numpy.negative).lower(1.0).compile, None:
    print(Programs(pathlib.Path(sys.argv[1])).program("minus", (), (1.0,), build)(3.0))
"""
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path], env=env, text=True)
    assert printed.split() == ["-3.0", "-3.0"]


def test_each_number_of_cores_has_its_own_cache_entries(tmp_path, monkeypatch):
    build = jax.jit(jax.numpy.sin).lower(1.0).compile
    for cores in 2, 64, 2:
        monkeypatch.setattr(os, "sched_getaffinity", lambda _, n=cores: range(n), raising=False)
        programs._platform.cache_clear()
        Programs(tmp_path).program("sine", (), (1.0,), build)
    programs._platform.cache_clear()
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 8 bytes.\nMore"),
        RuntimeError("std::bad_alloc"),
    ],
)
def test_running_out_of_memory_is_one_line(command, tmp_path, monkeypatch, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(cli, "run", fail)
    status, text, errors = command("solve", write(tmp_path, FLOW))
    assert (status, text, errors.count("\n")) == (2, "", 1) and "out of memory" in errors


def test_an_internal_error_is_not_blamed_on_the_input(command, tmp_path, monkeypatch):
    monkeypatch.setattr(cli, "run", lambda *_, **__: np.ones(2) + np.ones(3))
    status, _, errors = command("solve", write(tmp_path, FLOW))
    assert status == 3 and "Traceback" in errors and "a fault in jaxblock" in errors


def test_data_that_overflows_has_no_output(command, tmp_path):
    path, out = tmp_path / "big.mps", tmp_path / "x.csv"
    path.write_text("ROWS\n N f\n G r\nCOLUMNS\n x f 1 r 1e200\n y f 1 r 1\nRHS\n b r 1\nENDATA\n")
    status, _, errors = command("solve", path, "--float32", "--output", out)
    assert status == 1 and "not written" in errors and not out.exists()


def test_progress_is_quiet_only_while_a_solve_is_short(capsys, monkeypatch):
    for seconds, expected in (60, False), (0, True):
        monkeypatch.setattr(report, "QUIET_SECONDS", seconds)
        with report.progress() as show:
            show(1200, Residuals(1e-3, 2e-3, 0, 0, 0, 0), 1.0)
        text, errors = capsys.readouterr()
        assert not text and ("iteration 1,200, largest residual 2.0e-03" in errors) == expected


def test_ctrl_c_reports_the_best_point(command, tmp_path, monkeypatch):
    def press(*_):
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(report, "progress", lambda: contextlib.nullcontext(press))
    out = tmp_path / "flows.csv"
    status, text, _ = command("solve", write(tmp_path, FLOW), "--tol", 1e-14, "--output", out)
    assert status == 1 and "status      interrupted" in text
    assert len(out.read_text().splitlines()) == 4


@pytest.mark.slow
def test_demo_solves_plots_and_caches_its_programs(tmp_path):
    env = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}

    def demo(*start):
        words = ["demo", "--seed", "1", "--plot", tmp_path / "demo.svg"]
        child = subprocess.run(
            [sys.executable, *start, *words],
            env=env | {"XDG_CACHE_HOME": str(tmp_path)},
            capture_output=True,
            text=True,
        )
        assert child.returncode == 0 and "status      solved" in child.stdout, child.stderr

    demo("-m", "jaxblock")
    picture = (tmp_path / "demo.svg").read_text(encoding="utf-8")
    assert all(title in picture for title in ("Convergence", "Structure", "Link loads"))
    no_tracing = "import sys, jaxblock.cli as c; c.METHODS['sgs-admm'].__class__.advance = None"
    demo("-c", f"{no_tracing}; sys.exit(c.main())")


def test_structure_shows_linking_rows_above_a_staircase():
    ax = plot.structure(random_qp(4, 30, 5), Figure().subplots(), blocks=2)
    filled = ax.images[0].get_array()[..., 3].reshape(3, 4, 3, 30).any(axis=(1, 3))
    assert filled.tolist() == [[1, 1, 1], [0, 1, 0], [0, 0, 1]]
    assert ax.get_title() == "Structure (3 of 6 blocks)"


def test_a_network_without_coordinates_is_laid_out_by_distance():
    network = random_grid(6).network
    xy = plot._layout(network)
    longest_link = np.hypot(*(xy[network.tails] - xy[network.heads]).T).max()
    assert longest_link < 0.35 * np.ptp(xy, axis=0).min()


def test_convergence_asks_for_a_history(tmp_path):
    solution = jax.eval_shape(jb.solve, jb.read(write(tmp_path, FLOW)).problem)
    with pytest.raises(ValueError, match="history="):
        plot.convergence(solution)
