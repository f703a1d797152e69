"""The project as users fetch it."""

import shutil
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def snapshot(origin):
    """Makes a git repository of the files as they are now, committed or not."""
    ignored = shutil.ignore_patterns(".*", "build", "build-*", "out", "__pycache__")
    shutil.copytree(ROOT, origin, ignore=ignored)
    git = ["git", "-C", origin, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    commit = ["commit", "--no-gpg-sign", "--message=Snapshot"]
    for command in ["init", "--initial-branch=main"], ["add", "."], commit:
        subprocess.run([*git, *command], check=True, stdout=subprocess.DEVNULL)
    return origin
