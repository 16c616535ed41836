"""The cache of compiled kernels, on a small package that holds a copy of `compiling.py`."""

import importlib
import shutil
import sys
from pathlib import Path

import pytest
from numba.core import caching, codegen

from sbml_dcme import compiling

KERNEL = """
from toy.compiling import kernel, lean_kernel, subroutine
from toy.sizes import BLOCK

@subroutine
def product(x, y):
    if x < 0:
        raise ValueError("negative")
    return x * y

@subroutine
def times_block(x):
    return product(x, BLOCK)

@kernel
def scaled(x):
    return times_block(x)

@lean_kernel
def squared(x):
    return product(x, x)
"""


@pytest.fixture
def toy(tmp_path, monkeypatch):
    folder = tmp_path / "toy"
    folder.mkdir()
    shutil.copy(compiling.__file__, folder)
    for name, text in {"__init__": "", "sizes": "BLOCK = 128", "kernels": KERNEL}.items():
        (folder / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delenv("SBML_DCME_CACHE", raising=False)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    return folder


def run_anew():
    """The kernel's result after a fresh import, and whether it came from the cache."""
    try:
        scaled = importlib.import_module("toy.kernels").scaled
        return scaled(1), bool(scaled.stats.cache_hits)
    finally:
        for name in [name for name in sys.modules if name.split(".")[0] == "toy"]:
            del sys.modules[name]


def test_a_change_in_any_file_makes_kernels_compile_again(toy):
    assert [run_anew(), run_anew()] == [(128, False), (128, True)]
    (toy / "sizes.py").write_text("BLOCK = 256")
    assert [run_anew(), run_anew()] == [(256, False), (256, True)]
    assert len(list((toy / "__pycache__").iterdir())) == 1


def test_kernels_of_both_kinds_share_a_subroutine_and_pass_on_its_error(toy):
    kernels = importlib.import_module("toy.kernels")
    assert kernels.squared(3) == 9
    with pytest.raises(ValueError, match="negative"):
        kernels.scaled(-1)
    assert [run_anew(), run_anew()] == [(128, False), (128, True)]


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:500], lambda data: data[:900] + b"\xcc" + data[901:]],
    ids=["empty", "cut short", "one byte"],
)
def test_a_damaged_cache_is_replaced(toy, damage):
    run_anew()
    (file,) = (toy / "__pycache__").iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [run_anew(), run_anew()] == [(128, False), (128, True)]


def test_a_full_disk_means_compiling_each_time(toy, monkeypatch):
    def fail(path, data):
        path.touch()
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fail)
    assert [run_anew(), run_anew()] == [(128, False), (128, False)]
    assert not list((toy / "__pycache__").iterdir())


def test_kernels_run_where_no_folder_is_writable(toy, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr("os.makedirs", refuse)
    assert run_anew() == (128, False)


def rename(module, old, monkeypatch):
    """Give a method or attribute of a module's classes another name, as a new Numba might."""
    kinds = [kind for kind in vars(module).values() if isinstance(kind, type)]
    for kind in (kind for kind in kinds if kind.__module__ == module.__name__):
        for name, member in list(vars(kind).items()):
            code = getattr(member, "__code__", None)
            if code and old in code.co_names:
                names = tuple(one + "_new" * (one == old) for one in code.co_names)
                monkeypatch.setattr(member, "__code__", code.replace(co_names=names))
            if name == old:
                monkeypatch.setattr(kind, f"{old}_new", member, raising=False)
                monkeypatch.delattr(kind, old)


@pytest.mark.parametrize(
    ("module", "name"),
    [
        (caching, "_cache_file"),
        (codegen, "_get_module_for_linking"),
        (codegen, "_ensure_finalized"),
    ],
)
def test_a_name_that_numba_changes_costs_only_time(toy, monkeypatch, module, name):
    rename(module, name, monkeypatch)
    assert run_anew() == (128, False)
    (toy / "sizes.py").write_text("BLOCK = 256")
    assert run_anew() == (256, False)
