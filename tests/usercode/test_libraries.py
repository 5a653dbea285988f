"""An installed library is one wherever it is on the path, and a user's own module never is."""

import os
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from offpolicy.common.libraries import is_library
from offpolicy.usercode.files import read_python_file

from support import ROOT, command


def make(file, text=""):
    Path(file).parent.mkdir(parents=True, exist_ok=True)
    Path(file).write_text(text)
    return str(Path(file).absolute())


@pytest.mark.parametrize(
    "folder", ["modules/lib/python3.11/site-packages", "lib/dist-packages", "lib-1.0.egg"]
)
def test_a_folder_of_libraries_by_any_path(folder):
    file = make(f"{folder}/lib/core.py")
    Path("link").symlink_to(folder)
    Path("study").mkdir()
    assert is_library(file)
    assert is_library(f"{Path.cwd()}/link/lib/core.py")
    assert is_library(f"study/../{folder}/lib/core.py")


def test_a_target_folder_holds_libraries_and_the_user_s_files():
    make("deps/lib-1.0.dist-info/RECORD", "lib/core.py,sha256=0,1\nlinked.py,,\n")
    Path("deps/linked.py").symlink_to(make("store/0123"))
    assert is_library(make("deps/lib/core.py"))
    assert is_library(str(Path("deps/linked.py").absolute()))
    assert not is_library(make("deps/helper.py"))


def test_an_editable_install_is_the_user_s():
    file = make("project/mine/rules.py")
    make("project/mine.egg-info/SOURCES.txt", "mine/rules.py\n")
    make("site-packages/mine-1.0.dist-info/RECORD", "__editable__.mine-1.0.pth,,\nmine,,\n")
    Path("site-packages/mine").symlink_to(Path(file).parent)
    assert not is_library(file)
    assert not is_library(str(Path("site-packages/mine/rules.py").absolute()))


def test_a_library_beside_a_rule_file_is_no_part_of_it():
    make("beside-1.0.dist-info/RECORD", "beside.py,,\n")
    make("beside.py")
    make("helper.py")
    sources = read_python_file(Path(make("mine.py", "import beside, helper"))).sources
    del sys.modules["beside"]
    assert sources.keys() == {"mine.py", "helper.py"}


def test_a_rule_is_checked_with_all_libraries_on_pythonpath():
    venv.create("empty", symlinks=True)
    Path("modules").symlink_to(sysconfig.get_path("purelib"))
    make(
        "own/helper.py", "import numpy as np\ndef size(x): return np.linalg.norm(np.clip(x, 0, 1))"
    )
    make(
        "mine.py", "from helper import size\ndef rule(s, t, alpha): s.w += alpha * size(t.x) * t.x"
    )
    paths = os.pathsep.join([str(ROOT / "src"), "own/../modules", "own"])
    program = ["empty/bin/python", "-m", "offpolicy"]
    done = command("check", "mine.py", program=program, env=os.environ | {"PYTHONPATH": paths})
    assert "agrees with uncompiled: yes" in done.stdout
