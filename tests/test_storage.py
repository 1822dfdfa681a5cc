import json
import os
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

import metagen
from metagen import InputError, storage
from metagen.errors import is_out_of_memory
from metagen.files import check_writable, write_whole

RECORD = storage.Record("thing", {"size": 3}, {"weight": torch.arange(6.0).view(2, 3)})


@pytest.fixture
def path(tmp_path):
    storage.write(tmp_path / "file", RECORD)
    return tmp_path / "file"


def test_a_record_is_plain_safetensors_with_its_format_in_json(path):
    with safetensors.safe_open(path, "pt") as file:
        assert json.loads(file.metadata()["metagen"])["format"] == 3
    with storage.reading(path) as record:
        assert (record.kind, record.settings) == (RECORD.kind, RECORD.settings)
        assert record.tensors["weight"].equal(RECORD.tensors["weight"])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: b"", "cut short"),
        (lambda content: content[:-1], "cut short"),
        (lambda content: b"a,b\n1,2\n" * 9, "not a metagen file"),
        (lambda content: b"\xff" * 8 + content[8:], "not a metagen file"),
        (lambda content: safetensors.torch.save(RECORD.tensors), "did not write it"),
        (lambda content: content[:-1] + b"\x00", "checksum"),
        (lambda content: content.replace(b'size\\": 3', b'size\\": 4'), "checksum"),
        (lambda content: content.replace(b'format\\": 3', b'format\\": 4'), "upgrade metagen"),
        (lambda content: content.replace(b"F32", b"I32"), "checksum"),
        (lambda content: content.replace(b"[2,3]", b"[3,2]"), "checksum"),
        (lambda content: content, "holds a thing"),
    ],
)
def test_a_bad_file_is_named_with_its_fault(path, damage, message):
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=message) as error:
        metagen.load(path)
    assert str(path) in str(error.value)


def test_a_full_disk_leaves_the_old_file_and_no_draft(path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"), write_whole(path) as file:
        file.write(b"new")
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_writing_through_a_link_keeps_the_link_and_the_mode(path):
    path.chmod(0o600)
    (link := path.with_name("link")).symlink_to(path)
    with write_whole(link) as file:
        file.write(b"new")
    assert link.is_symlink() and path.read_bytes() == b"new"
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("name", [".", "missing/file"])
def test_an_unwritable_path_is_found_without_writing(tmp_path, name):
    with pytest.raises(InputError, match="cannot write"):
        check_writable(tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_protected_file_is_kept_and_a_private_one_has_a_private_draft(path):
    path.chmod(0o600)
    with write_whole(path) as file:
        file.write(b"new")
        assert [each.stat().st_mode & 0o777 for each in path.parent.iterdir()] == [0o600] * 2
    path.chmod(0o444)
    for write in (check_writable, lambda path: storage.write(path, RECORD)):
        with pytest.raises(InputError, match="write-protected"):
            write(path)
    assert path.read_bytes() == b"new"


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow only Unicode names")
def test_a_name_need_not_be_utf8(path):
    with storage.reading(path.rename(path.with_name(os.fsdecode(b"caf\xe9")))) as record:
        assert record.tensors["weight"].equal(RECORD.tensors["weight"])


@pytest.mark.parametrize("allocate", [np.empty, torch.empty, bytearray])
def test_a_lack_of_memory_is_known_in_each_librarys_words(allocate):
    with pytest.raises((MemoryError, RuntimeError)) as caught:
        allocate(2**58)
    assert is_out_of_memory(caught.value) and not is_out_of_memory(RuntimeError("a fault"))


def altered(value, rng):
    """`value` with one of its JSON parts swapped for something odd."""
    if isinstance(value, dict | list) and value and rng.random() < 0.9:
        key = (list(value) if isinstance(value, dict) else range(len(value)))[
            rng.integers(len(value))
        ]
        value = value.copy()
        value[key] = altered(value[key], rng)
        return value
    odd = [None, -1, 0, 10**9, 10**30, 0.5, 1e300, "", "x", [], {}, [[]], True]
    return odd[rng.integers(len(odd))]


@pytest.mark.parametrize(
    "original",
    sorted(Path(__file__).parent.glob("saved/*/*.safetensors")),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_whatever_a_file_holds_loading_ends_in_a_result_or_an_input_error(path, original):
    rng, content, refused = np.random.default_rng(0), original.read_bytes(), 0
    with storage.reading(original) as record:
        pass
    for trial in range(24):
        if trial % 2:  # The checksum stops this.
            at = rng.integers(min(len(content), 4000))
            path.write_bytes(content[:at] + rng.bytes(1) + content[at + rng.integers(2) :])
        else:  # It cannot stop this.
            settings = altered(record.settings, rng)
            header = {"format": record.format, "kind": record.kind, "settings": settings}
            header["sha256"] = storage._digest(replace(record, settings=settings))
            path.write_bytes(
                safetensors.torch.save(record.tensors, {"metagen": json.dumps(header)})
            )
        try:
            metagen.load(path)
        except InputError:
            refused += 1
    assert refused >= 12
