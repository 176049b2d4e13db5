"""What a command loads before it begins."""

import subprocess
import sys

DEAR = {"scipy.special", "scipy.optimize", "pandas", "matplotlib", "jinja2", "formulaic", "optax"}


def test_the_command_line_starts_without_the_dear_imports_and_without_choosing_a_device():
    # JAX refuses this setting once it has looked for devices, and `--device` would then come too late.
    code = "import sys, jax, jaxrisk.cli; jaxrisk.cli.application()"
    code += "; jax.config.update('jax_num_cpu_devices', 7); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "jaxrisk.cli" in loaded.split()
    assert not DEAR & set(loaded.split())
