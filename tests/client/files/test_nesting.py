"""A small file cannot ask for unbounded recursion, memory or time."""

import io
import struct
import zlib

import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import csc_array
from support import grids, samples

from varflow import load_study

HEADER = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM"


def element(kind, content, length=None):
    return struct.pack("<II", kind, length or len(content)) + content + bytes(-len(content) % 8)


def array(kind, shape, *parts, length=None):
    head = element(6, struct.pack("<II", kind, 0)) + element(5, struct.pack("<II", *shape))
    return element(14, head + element(1, b"a") + b"".join(parts), length)


def nested_cells(depth):
    """Their lengths are wrong, which SciPy does not notice."""
    return array(1, (1, 1), length=56) * depth + array(6, (1, 1), element(9, bytes(8)))


FIELDS = element(5, struct.pack("<I", 8)), element(1, b"")
FILES = {
    "cells.mat": (HEADER + nested_cells(40_000), "more than 32 deep"),
    "packed.mat": (HEADER + element(15, zlib.compress(nested_cells(40_000))), "more than 32 deep"),
    "wide.mat": (HEADER + array(1, (40_000, 40_000)), "more than the limit"),
    "struct.mat": (HEADER + array(2, (40_000, 40_000), *FIELDS), "more than the limit"),
    "text.mat": (HEADER + array(4, (2**31 - 1, 6), element(16, b"")), "more than the limit"),
    "numbers.mat": (HEADER + array(6, (1, 1), element(9, b"", 2**32 - 8)), "not as long as"),
    "kind.mat": (HEADER + array(6, (1, 1), element(99, bytes(8))), "not a readable MAT-file"),
    "key.toml": ("a." * 30_000 + "b = 1", "line 1: has a key of more than 8 parts"),
    "quoted.toml": ("\n[" + '"a" . ' * 30_000 + "b]", "line 2: has a key of more than 8 parts"),
    "lists.toml": ("a = " + "[" * 5000, "more than 32 deep"),
    "fields.m": ("mpc" + ".a" * 900 + " = 1;", "line 1: nests structs more than 32 deep"),
    "cell.m": ("mpc" + ".a" * 900 + "(1) = 1;", "line 1: nests structs more than 32 deep"),
    "grown.m": ("a = 1;\n" + "b.a = a; a = b;\n" * 900, "line 34: nests structs more than 32"),
    "deep.jiidm": ('{"caseDate": ' + "[" * 99_000, "more than 32 deep"),
    "deep.xiidm": (samples.XIIDM.replace("<load ", "<a>" * 99_000 + "<load ", 1), "32 deep"),
}


@pytest.mark.parametrize("name", FILES)
def test_it_is_refused_at_once(write, refusal, name):
    content, cause = FILES[name]
    assert cause in refusal(write(name, content))


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"long_field_names": True}])
def test_a_workspace_with_every_kind_of_array_is_read(write, options):
    others = {
        "cells": np.array([["text", np.zeros((0, 3))], [{"a": 1j}, np.int8(3)]], object),
        "records": np.zeros(3, [("a", "f8"), ("b", "i4")]),
        "sparse": csc_array(np.eye(3) * 1j),
        "flags": np.eye(2, dtype=bool),
        "empty": "",
    }
    savemat(file := io.BytesIO(), others | {"mpc": grids.random_case(1)}, **options)
    expected = load_study(grids.random_case(1)).controls.names
    assert load_study(write("case.mat", file.getvalue())).controls.names == expected
