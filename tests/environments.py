import subprocess
import sys


def new_environment(folder, *requirements):
    """Install into a new virtual environment; returns the folder of its commands."""
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    install = [folder / "bin/python", "-m", "pip", "install", "--quiet", "--no-compile"]
    subprocess.run([*install, *requirements], check=True, cwd=folder)
    return folder / "bin"
