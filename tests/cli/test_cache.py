"""Damaged entries of the cache of compiled programs."""

import json
import os
import subprocess
import sys

# A command whose job is three small programs, and one warning of its own.
COMMAND = """
import sys, warnings
import jaxleak.jobs.selfcheck.command as command
from jaxleak.cli.main import main

def run(args):
    import jax.numpy as jnp

    warnings.warn("of the job")
    return {"value": float(jnp.sqrt(jnp.exp(jnp.sin(0.0))))}

command.run = run
sys.exit(main(["selfcheck", "--json", "--strict"]))
"""


def test_a_damaged_entry_is_replaced_or_the_warning_says_what_to_delete(tmp_path):
    settings = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    settings["XDG_CACHE_HOME"], folder = str(tmp_path), tmp_path / "jaxleak" / "compiled"

    def warnings():
        found = json.loads(subprocess.check_output([sys.executable, "-c", COMMAND], env=settings))
        assert found["value"] == 1 and found["warnings"].pop(0) == "of the job"
        return found["warnings"]

    assert warnings() == []
    cut, emptied, flipped = (next(folder.glob(f"jit_{f}-*-cache")) for f in ("sin", "exp", "sqrt"))
    cut.write_bytes(cut.read_bytes()[:100])
    emptied.write_bytes(b"")
    flipped.write_bytes(flipped.read_bytes()[::-1])
    damaged = {entry: entry.read_bytes() for entry in (cut, emptied, flipped)}
    assert warnings() == []
    assert all(entry.read_bytes() != before for entry, before in damaged.items())

    written = flipped.stat().st_mtime_ns
    cut.unlink()
    cut.mkdir()  # an entry that not even root can unlink
    assert warnings() == [f"the cache of compiled programs is damaged: delete {folder}"]
    assert flipped.stat().st_mtime_ns == written
