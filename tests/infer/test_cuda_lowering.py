"""Every compiled core lowers for CUDA, with no call back to the host. No GPU is needed."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest


def test_export_refuses_a_host_callback():
    def on_host(x):
        return jax.pure_callback(abs, x, x)

    with pytest.raises((NotImplementedError, ValueError), match="callback|lowering platform"):
        jax.export.export(jax.jit(on_host), platforms=["cuda"])(jnp.ones(3))


@pytest.mark.slow
def test_every_program_of_every_job_lowers_for_cuda(tmp_path):
    pytest.importorskip("numpyro")
    script = Path(__file__).with_name("export_for_cuda.py")
    found = json.loads(subprocess.check_output([sys.executable, script, tmp_path]))
    never_run = sorted(set(found["made"]) - set(found["traced"]))
    assert never_run == [], f"add the jobs of these compiled functions: {never_run}"
    losses = "evidence_loss", "edge_loss", "intensity_loss"
    for core in ("_build", "_predict", "_fisher_products", "_run_chains", *losses):
        assert any(core in label for label in found["programs"])
    calls = {call for own in found["programs"].values() for call in own}
    assert not [call for call in calls if "callback" in call or "lapack" in call]
