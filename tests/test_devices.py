"""Several devices, several processes, and what can be checked of a GPU without one."""

import json
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest
from convex_twin import random_problem
from numpy.testing import assert_allclose

import jaxblock as jb

SCRIPT = [sys.executable, str(Path(__file__).with_name("sharded_solve.py"))]


def reports(*argument_lists):
    runs = [
        subprocess.Popen([*SCRIPT, *a], stdout=subprocess.PIPE, text=True) for a in argument_lists
    ]
    try:
        outputs = [run.communicate(timeout=400)[0] for run in runs]
    finally:
        for run in runs:
            run.kill()
    assert [run.returncode for run in runs] == [0] * len(runs)
    return [json.loads(re.search(r"\{.*\}", output)[0]) for output in outputs]


@pytest.mark.slow
def test_blocks_and_batches_across_devices_and_processes():
    (local,) = reports([])
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    for report in (local, *reports(["0", port], ["1", port])):
        assert report["status"] == jb.Status.SOLVED
        assert_allclose([report["objective"], report["slope"]], local["alone"], rtol=1e-7)
        assert report["rows"] == report["gradient_rows"] == 64 // 4
        # A vector of the 24 linking rows from each device, and never the 64 blocks' own.
        assert report["collective"] <= 4 * 24
        # The Newton system, of the default and of its derivative, adds their Schur complement.
        assert report["gradient_collective"] <= 24 * 24
    assert local["lanes"] == 1 and local["halves"] == 2
    assert_allclose(local["first_lane"], local["objective"], rtol=1e-8)


@pytest.mark.parametrize(
    "build",
    [
        lambda: jb.models.random_grid(side=24, pairs=40).problem,
        lambda: random_problem("stacked", "stacked", "l2", "product"),
    ],
    ids=["sparse", "dense"],
)
@pytest.mark.filterwarnings("ignore:this derivative is an iterative estimate")
def test_export_for_cuda_has_no_callback_and_no_reduced_precision(build):
    with jax.enable_x64(False):
        gradient = jax.jit(jax.grad(lambda problem: jnp.square(jb.solve(problem).x[-1]).sum()))
        text = jax.export.export(gradient, platforms=["cuda"])(build()).mlir_module()
    calls = set(re.findall(r"custom_call @([\w.]+)", text))
    assert not any("callback" in call or "lapack" in call for call in calls)
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
