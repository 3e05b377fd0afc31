"""What differs on Windows: files that another program holds, and quotes."""

import errno
import os
import shlex
import sys
import time

import pytest

from aoitorch.errors import InputError
from aoitorch.files import shell_word, write_atomically


@pytest.mark.parametrize("refusals", [3, 99])
def test_a_held_file_is_awaited_briefly(refusals, tmp_path, monkeypatch):
    path, pauses = tmp_path / "file", []
    path.write_bytes(b"old")

    def held(source, target, replace=os.replace):
        if len(pauses) < refusals:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", held)
    monkeypatch.setattr(time, "sleep", pauses.append)
    if refusals == 3:
        write_atomically(path, b"new")
    else:
        with pytest.raises(InputError, match="close any program"):
            write_atomically(path, b"new")
    assert path.read_bytes() == (b"new" if refusals == 3 else b"old")
    assert sum(pauses) < 5
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("text", ["run=a/b", "run=my runs", "it's", 'a"b', "$HOME", "a\\", "a;b"])
def test_a_hint_is_one_word_for_a_posix_shell(text):
    assert shlex.split(shell_word(text)) == [text]


def test_a_hint_has_the_quotes_that_cmd_knows(monkeypatch):
    assert shell_word("my runs") == '"my runs"'
    monkeypatch.setattr(sys, "platform", "win32")
    assert shell_word("run=C:\\My Runs\\a\\") == '"run=C:\\My Runs\\a\\\\"'
