import json
import os

import pytest
import safetensors.torch
import torch

import metagen
from metagen import InputError, storage
from metagen.files import check_writable, write_whole

RECORD = storage.Record("thing", {"size": 3}, {"weight": torch.arange(6.0).view(2, 3)})


@pytest.fixture
def path(tmp_path):
    storage.write(tmp_path / "file", RECORD)
    return tmp_path / "file"


def test_a_record_is_plain_safetensors_with_its_format_in_json(path):
    with safetensors.safe_open(path, "pt") as file:
        assert json.loads(file.metadata()["metagen"])["format"] == 2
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
        (lambda content: content.replace(b'format\\": 2', b'format\\": 3'), "upgrade metagen"),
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
